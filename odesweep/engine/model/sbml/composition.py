"""Flattens a model that the comp package builds from submodels."""

import re
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import libsbml

from odesweep.engine.model.sbml.screening import Screened, error_at

MOST_SUBMODELS, MOST_FILES, DEEPEST_SUBMODEL = 1000, 100, 50


def flatten(document: Any, path: Path) -> bool:
    """In place. libSBML reads other files by itself, so it gets screened copies of them."""
    with tempfile.TemporaryDirectory() as folder:
        documents = {path.resolve(): document}
        _gather(path.resolve(), documents)
        _count(path, documents)
        for number, each in enumerate(documents.values()):
            Path(folder, f"{number}.xml").write_text(libsbml.writeSBMLToString(each), "utf-8")
        document.setLocationURI(f"file:{Path(folder, '0.xml')}")
        options = libsbml.ConversionProperties()
        for key, value in {"flatten comp": True, "leavePorts": False, "performValidation": False}.items():
            options.addOption(key, value)
        return document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS


def _externals(document: Any) -> list[Any]:
    plugin = document.getPlugin("comp")
    return list(plugin.getListOfExternalModelDefinitions()) if plugin else []


def _gather(path: Path, documents: dict[Path, Any]) -> None:
    """Read the files that this one names, and name each by its place among them."""
    for external in _externals(documents[path]):
        source = external.getSource().removeprefix("file:")
        other = (path.parent / source).resolve()
        if re.match(r"\w\w+:", source) or not other.is_file():
            fault = f"the submodel's file {source[:200]!r} is not found"
            raise error_at(path, external.getLine(), fault, "Put it beside this one. Nothing is downloaded.")
        if other not in documents:
            if len(documents) == MOST_FILES:
                raise error_at(path, external.getLine(), f"more than the limit of {MOST_FILES} files", "Join some.")
            documents[other] = libsbml.readSBMLFromString(Screened(other).text)
            _gather(other, documents)
        external.setSource(f"{list(documents).index(other)}.xml")
        external.unsetMd5()


def _count(path: Path, documents: dict[Path, Any]) -> None:
    """Submodels of submodels can multiply without end."""
    files = list(documents.values())

    @cache
    def size(file: int, name: str, depth: int) -> int:
        document = files[file]
        if depth > DEEPEST_SUBMODEL:
            raise error_at(path, 1, "a submodel contains itself, or they are nested too deeply", "Remove that one.")
        for external in (each for each in _externals(document) if each.getId() == name):
            return size(int(external.getSource().removesuffix(".xml")), external.getModelRef(), depth + 1)
        plugin = document.getPlugin("comp")
        model = (plugin and plugin.getModelDefinition(name)) or document.getModel()
        parts = model.getPlugin("comp") if model and name in ("", model.getId()) else None
        return 1 + sum(
            size(file, each.getModelRef(), depth + 1) for each in (parts.getListOfSubmodels() if parts else ())
        )

    if size(0, "", 0) > MOST_SUBMODELS:
        raise error_at(path, 1, f"more than the limit of {MOST_SUBMODELS:,} submodels", "Use fewer.")
