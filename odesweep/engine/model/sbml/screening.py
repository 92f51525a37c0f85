"""Checks an SBML file's XML before libSBML sees it, and takes out all that cannot change a result.

That is notes, annotations and the packages that the file does not require, such as layout. Each line keeps its number.
"""

import re
from pathlib import Path
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from odesweep.engine.reading.text import read_text
from odesweep.errors import InputError

# libSBML reads by recursion, and would overflow its stack.
DEEPEST_ELEMENT = 250

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(?!core)(\w+)")
_REMARKS = {"notes", "annotation", "message"}


def error_at(path: Path, line: int, fault: str, remedy: str) -> InputError:
    return InputError(f"{path}, line {line}: {fault}.\n{remedy}")


class Screened:
    """`text` is what is left. `composed` tells whether it uses the comp package."""

    def __init__(self, path: Path) -> None:
        self._path, self.composed = path, False
        self._parts, self._line, self._depth, self._skipping = ['<?xml version="1.0" encoding="UTF-8"?>'], 1, 0, 0
        self._declared: list[tuple[str | None, str]] = []
        self._required: dict[str, bool] = {}  # by the namespace of each package
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.namespace_prefixes = True
        parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
        parser.StartNamespaceDeclHandler = lambda prefix, uri: self._declared.append((prefix, uri or ""))
        parser.CharacterDataHandler = lambda text: self._write(escape(text))
        # An entity could read another file, or expand without end.
        parser.StartDoctypeDeclHandler = lambda *_: self._refuse("SBML has no DOCTYPE", "Remove it, and its entities.")
        try:
            # The text is decoded by now, so what the file declares no longer holds.
            parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*>", lambda old: "\n" * old[0].count("\n"), read_text(path)), True)
        except expat.ExpatError as error:
            fault = f"not valid XML: {expat.ErrorString(error.code)}"
            raise error_at(
                path, error.lineno, fault, "Is the file complete? Export it again, or correct this line."
            ) from None
        self.text = "".join(self._parts)

    def _refuse(self, fault: str, remedy: str) -> None:
        raise error_at(self._path, self._parser.CurrentLineNumber, fault, remedy)

    def _write(self, text: str) -> None:
        if not self._skipping:
            self._parts.append(text)
            self._line += text.count("\n")

    def _is_kept(self, name: str) -> bool:
        uri, package = name.split(" ")[0], _PACKAGE.match(name)
        if package and package[1] == "comp":
            self.composed |= self._depth > 1
            return True
        if self._required.get(uri) and self._depth > 1:
            fault = (
                f"the model requires the package {package[1] if package else uri[:100]}, which odesweep does not run"
            )
            self._refuse(fault, "Export it as core SBML.")
        return not (package or uri in self._required)

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        declared, self._declared = self._declared, []
        if self._depth > DEEPEST_ELEMENT:
            self._refuse(f"nested too deeply: the limit is {DEEPEST_ELEMENT} elements", "Move inner parts into rules.")
        if self._depth == 1:
            self._root(name, attributes)
        if self._skipping or not _REMARKS.isdisjoint(name.split(" ")[:2]) or not self._is_kept(name):
            self._skipping = self._skipping or self._depth
            return
        kept = {_written(key): value for key, value in attributes.items() if self._is_kept(key)}
        for prefix, uri in declared:
            if "/comp/" in uri or not (_PACKAGE.match(uri) or uri in self._required):
                kept[f"xmlns:{prefix}" if prefix else "xmlns"] = uri
        self._write("\n" * (self._parser.CurrentLineNumber - self._line))
        self._write(f"<{_written(name)}{''.join(f' {key}={quoteattr(value)}' for key, value in kept.items())}>")

    def _root(self, name: str, attributes: dict[str, str]) -> None:
        if "sbml" not in name.split(" ")[:2]:
            self._refuse("this is XML, but not SBML", "Export the model as SBML Level 2 or 3.")
        if attributes.get("level", "").strip() == "1":
            self._refuse("SBML Level 1 is not read", "Export the model as Level 2 or 3.")
        for key, value in attributes.items():
            if key.split(" ")[1:2] == ["required"]:
                self._required[key.split(" ")[0]] = value.strip() in ("true", "1")

    def _leave(self, name: str) -> None:
        self._write(f"</{_written(name)}>")
        self._skipping *= self._skipping != self._depth
        self._depth -= 1


def _written(name: str) -> str:
    """Expat gives a name as its namespace, itself and its prefix."""
    parts = name.split(" ")
    return f"{parts[2]}:{parts[1]}" if len(parts) == 3 else parts[-1]
