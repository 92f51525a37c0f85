"""What a model declares, element by element: its dimensions, parameters, controls, states and series."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from odesweep.engine.model.array_files import read_array
from odesweep.engine.model.array_values import Cells, Read, cells_of, finished, is_single
from odesweep.engine.model.inputs import Input, resolved
from odesweep.engine.model.labels import label_text
from odesweep.engine.model.schema import MOST_STATES, ControlEntry, Entry, ModelFile
from odesweep.engine.reading.dimensions import MOST_ELEMENTS, Array, Dimension, Position, size_of, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import Written
from odesweep.engine.reading.keys import Key, declared, owners
from odesweep.engine.reading.schema import (
    LONGEST_NAME,
    Described,
    FromFile,
    Invalid,
    finite_number,
    formula,
    validate,
    whole_number,
)
from odesweep.engine.reading.tables import read_table

_LIMITS = {"states": MOST_STATES, "parameters": MOST_ELEMENTS, "controls": 10_000, "inputs": 10_000}


class Control(NamedTuple):
    min: float
    max: float
    value: float


def _dimension(name: str, written: Any, folder: Path | None, place: Place) -> Dimension:
    if isinstance(written, Mapping):
        source = validate(FromFile, written, place)
        if source.file is None:
            raise place.error("'file' is missing", "Add it, or list the labels.")
        table = read_table(source.path(folder, place), [source.column or name], source.sheet)
        column = table.column(source.column or name)
        for row in (row for row, cell in enumerate(table.cells(column)) if cell == ""):
            raise table.error(row, column, "the label is missing", "Fill it in, or remove the row.")
        written = list(dict.fromkeys(table.cells(column)))
    try:
        count = whole_number(written) if is_single(written) else len(written)
    except Invalid:
        raise place.error("labels or a count are needed", 'Write ["child", "adult"], or a number.') from None
    if not 1 <= count <= MOST_STATES or isinstance(written, set):
        raise place.error(f"a dimension has 1 to {MOST_STATES:,} labels, in order", "Give that many, as a list.")
    if is_single(written):
        return Dimension(name, tuple(str(i + 1) for i in range(count)), counted=True)
    for label in (label for label in written if not is_single(label) or label is None):
        raise place.error(f"{str(label)[:60]} cannot be a label", "Give a flat list of words or numbers.")
    dimension = Dimension(name, tuple(map(label_text, written)))
    for i, label in enumerate(dimension.labels):
        if not (0 < len(label) <= LONGEST_NAME and label.isprintable()) or label == name:
            remedy = f"Use 1 to {LONGEST_NAME} characters on one line, other than the name of the dimension."
            raise place.error(f"{label[:60]!r} cannot be a label", remedy)
        if dimension.positions[label] != i:
            raise place.error(f"the label {label!r} is given twice", "Remove one.")
    return dimension


def entry_values(entry: Entry, key: Key, read: Read, folder: Path | None, place: Place) -> Any:
    """One value for all the key's elements, or `Cells`. `read` checks a value."""
    dimensions = list(key.indices.values())
    if not dimensions and entry.file is not None:
        remedy = f'Give it a dimension, as in "{key.name}[age]". A series in time goes in [inputs].'
        raise (place / "file").error(f"{key.text} is one number, and a file has many", remedy)
    if entry.file is not None:
        found = read_array(entry.path(folder, place), key.name, dimensions, entry.column, entry.sheet, entry.decimal)
        return finished(found, dimensions, entry.sparse, place)
    if dimensions and (hasattr(entry.value, "tocoo") or not is_single(entry.value)):
        return cells_of(entry.value, dimensions, read, entry.sparse, place)
    try:
        value = read(entry.value[()] if getattr(entry.value, "ndim", None) == 0 else entry.value)
    except Invalid as invalid:
        hint = f' For a value in each group, write "{key.name}[age]".' * (not is_single(entry.value))
        raise place.error(invalid.fault, invalid.remedy + hint) from None
    return Cells({}, True) if entry.sparse and dimensions and value == 0 else value


def value_at(values: Any, key: Key, at: Position) -> Any:
    return values.values.get(tuple(key.where(at).values()), 0.0) if isinstance(values, Cells) else values


class Declarations:
    """`file` is the model with the data of its files in it. `homes` has the section of each declared name."""

    def __init__(self, file: ModelFile, folder: Path | None, place: Place) -> None:
        self._folder, self._place = folder, place
        self.dimensions = {
            x: _dimension(x, each, folder, place / "dimensions" / x) for x, each in file.dimensions.items()
        }
        self.arrays, self.entries, self.homes = dict[str, Array](), dict[str, Described](), dict[str, str]()
        self._inlined: dict[str, Any] = {
            "dimensions": {name: len(x) if x.counted else list(x.labels) for name, x in self.dimensions.items()}
        }
        self.keys = self._keys(file)
        self.states: dict[str, float | str] = self._elements("states", *self._read(file, "states", formula))
        self.parameters: dict[str, float] = self._elements("parameters", *self._read(file, "parameters", finite_number))
        self.controls = self._controls(file.controls)
        self.series = self._series(file)
        self.controls = {name: each for name, each in self.controls.items() if name not in self.series}
        self.definitions: dict[str, Written] = {
            key: x.values if isinstance(x, Cells) else x
            for key, x in self._read(file, "definitions", formula)[1].items()
        }
        self.file = file.model_copy(update=self._inlined)

    def _keys(self, file: ModelFile) -> dict[str, dict[str, list[Key]]]:
        """By section and name. Sizes are refused here, before anything is built."""
        keys = dict[str, dict[str, list[Key]]]()
        for section in "parameters", "controls", "states", "inputs", "definitions":
            texts, place = list(getattr(file, section)), self._place / section
            # A schedule makes series of some elements of a control.
            borrowed = {stem(text) for text in texts if section == "inputs" and "[" in text} & keys.get(
                "controls", {}
            ).keys()
            heads = [keys["controls"][name][0].text for name in borrowed]
            keys[section] = declared([*heads, *texts], self.dimensions, place)
            for name, group in keys[section].items():
                if name in borrowed and group[0].text not in texts:
                    del group[0]
                elif self.homes.setdefault(name, section) != section:
                    raise (place / group[0].text).error(f"{name} is also in [{self.homes[name]}]", "Rename one.")
            count = sum(size_of(group[0].dimensions) for group in keys[section].values())
            if section not in ("parameters", "definitions") and count > _LIMITS[section]:
                fault = f"there are {count:,} {section}, and the limit is {_LIMITS[section]:,}"
                raise place.error(fault, "Use fewer groups.")
        return keys

    def _read(self, file: ModelFile, section: str, read: Read) -> tuple[dict[str, Entry], dict[str, Any]]:
        """The entries with their data, and the values of each, by key."""
        entries, values = dict(getattr(file, section)), dict[str, Any]()
        by_text = {key.text: key for group in self.keys[section].values() for key in group}
        for text, entry in entries.items():
            key, changes = by_text[text], dict[str, Any]()
            values[text] = changes["value"] = entry_values(entry, key, read, self._folder, self._place / section / text)
            if isinstance(found := values[text], Cells):
                changes = dict.fromkeys(FromFile.model_fields) | {"value": found.written(list(key.indices.values()))}
                changes |= {
                    "sparse": found.sparse or entry.sparse,
                    "source": entry.source or Path(entry.file or "").name,
                }
            entries[text] = entry if changes["value"] is entry.value else entry.model_copy(update=changes)
        self._inlined[section] = entries
        return entries, values

    def _owners(
        self, section: str, entries: Mapping[str, Described], sparse: Mapping[str, Any]
    ) -> dict[str, tuple[Key, Position]]:
        """Declares the section's arrays. Gives the key that holds for each element, and its position."""
        found, place = dict[str, tuple[Key, Position]](), self._place / section
        for name, group in self.keys[section].items():
            covered = [(key, sparse[key.text].values if key.text in sparse else key.positions()) for key in group]
            count = len(sparse[group[0].text].values) if group[0].text in sparse else size_of(group[0].dimensions)
            if len(found) + count > _LIMITS[section]:
                fault = f"this makes {len(found) + count:,} {section}, and the limit is {_LIMITS[section]:,}"
                raise (place / group[0].text).error(fault, "Use fewer groups, or a sparse matrix, or a definition.")
            held = owners(covered, place, "is given twice")
            array = Array.over(name, group[0].dimensions, held)
            if len(set(array.elements.values())) < len(held):
                raise (place / group[0].text).error("two elements get one name", "Take the commas out of the labels.")
            if array.dimensions:
                self.arrays.setdefault(name, array)
                self.entries.setdefault(name, entries[group[0].text])
            for at, key in held.items():
                found[array.elements[at]] = key, at
                self.entries[array.elements[at]] = described(entries[key.text], entries[group[0].text])
        return found

    def _elements(self, section: str, entries: Mapping[str, Entry], values: Mapping[str, Any]) -> dict[str, Any]:
        heads = [group[0].text for group in self.keys[section].values() if section == "parameters"]
        sparse = {text: values[text] for text in heads if getattr(values[text], "sparse", False)}
        found = self._owners(section, entries, sparse)
        if section == "states":
            self.starts: dict[str, tuple[Key, Position]] = found
        return {name: value_at(values[key.text], key, at) for name, (key, at) in found.items()}

    def _controls(self, entries: Mapping[str, ControlEntry]) -> dict[str, Control]:
        bounds, inlined, controls = dict[str, list[Any]](), dict(entries), dict[str, Control]()
        for key in (key for group in self.keys["controls"].values() for key in group):
            given = {
                end: x
                for end in ("min", "max", "default")
                if (x := getattr(entries[key.text], end)) is not None or end != "default"
            }
            place, indices = self._place / "controls" / key.text, list(key.indices.values())
            found = {
                end: entry_values(as_entry(x, key, place / end), key, finite_number, self._folder, place / end)
                for end, x in given.items()
            }
            bounds[key.text] = [found["min"], found["max"], found.get("default", found["min"])]
            written = {end: x.written(indices) if isinstance(x, Cells) else x for end, x in found.items()}
            inlined[key.text] = entries[key.text].model_copy(update=written)
        self._inlined["controls"] = inlined
        for name, (key, at) in self._owners("controls", entries, {}).items():
            controls[name] = low, high, value = Control(*(value_at(x, key, at) for x in bounds[key.text]))
            place, which = self._place / "controls" / key.text, f" for {name}" * bool(at)
            if low > high:
                raise place.error(f"min ({low:g}) is above max ({high:g}){which}", "Swap them.")
            if not low <= value <= high:
                raise place.error(f"the default ({value:g}) is outside min and max{which}", "Move it between them.")
        return controls

    def _series(self, file: ModelFile) -> dict[str, Input]:
        found, groups = self._owners("inputs", file.inputs, {}), dict[str, tuple[Key, dict[str, Position]]]()
        for name, (key, at) in found.items():
            groups.setdefault(key.text, (key, {}))[1][name] = at
        series, self._inlined["inputs"], self._inlined["origin"] = resolved(
            file.inputs, groups, file.origin, file.time_unit, self._folder, self._place
        )
        self.entries |= {name: described(each, self.entries[name]) for name, each in series.items()}
        return {name: series[name] for name in found}


def as_entry(written: Any, key: Key, place: Place) -> Entry:
    """Values that are given for a key outside the model's own sections, in any of the ways that those allow."""
    labelled = isinstance(written, Mapping) and key.indices and not written.keys() & {"value", "file"}
    return validate(Entry, {"value": written} if labelled else written, place)


def described(entry: Described, whole: Described) -> Described:
    """A key for some elements has the unit and the meaning of the whole array, unless it gives its own."""
    if entry is whole:
        return entry
    return entry.model_copy(update={key: getattr(entry, key) or getattr(whole, key) for key in ("unit", "about")})
