"""Writes a commented model and study for a new user to edit."""

from pathlib import Path

import tomli_w

from odesweep.engine.model.files import CATALOG
from odesweep.errors import InputError


def write_starter(name: Path) -> tuple[Path, Path]:
    """Gives the paths of the model and the study."""
    stem = name.name.removesuffix(".toml")
    if not stem or stem == "..":
        raise InputError(f"{name}: this is a folder's name.\nGive a name for the files, as in `odesweep new measles`.")
    paths = model, study = name.with_name(f"{stem}-model.toml"), name.with_name(f"{stem}.toml")
    folder = CATALOG / "starter"
    line = tomli_w.dumps({"model": model.name}).strip()
    texts = [(folder / file).read_text("utf-8") for file in ("model.toml", "study.toml")]
    texts[1] = texts[1].replace('model = "MODEL"', line)
    try:
        for path in paths:
            if path.exists():
                raise InputError(f"{path}: this file already exists.\nChoose another name, or move it away.")
        name.parent.mkdir(parents=True, exist_ok=True)
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"{name}: cannot write there: {error.strerror}.\nChoose another name or folder.") from None
    return model, study
