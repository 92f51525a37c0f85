"""The [design] section: which keys each method takes, and how many draws they make."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool

from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Invalid, Number, Section, Text, Whole
from odesweep.engine.reading.tokens import spelled
from odesweep.errors import counted, listing, suggest

MOST_DRAWS = 2_000_000_000
# Morris's and eFAST's designs are made whole, in memory, and have at most this many numbers.
LARGEST_DESIGN = 2**28
STRUCTURED = "sobol", "morris", "fast"
ALL = "*"  # stands for every varied name

_KEYS = {
    "lhs": {"correlations", "grown_from"},
    "grid": {"points"},
    "sobol": {"grown_from", "samples", "groups", "second_order"},
    "morris": {"samples", "groups", "levels"},
    "fast": {"samples", "harmonics", "repeats"},
    "table": {"file", "sheet", "decimal", "columns", "values"},
}
_DEFAULTS = {"second_order": False, "levels": 4, "harmonics": 4, "repeats": 4}


def _for_all(points: Any) -> Any:
    return points if points is None or isinstance(points, Mapping) else {ALL: points}


def _triple(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise Invalid("two names and a number are needed", 'Write correlations = [["beta", "gamma", 0.6]].')
    return value


class Design(Section):
    method: Literal["lhs", "grid", "sobol", "morris", "fast", "table"] = "lhs"
    draws: Whole = Field(default=1000, ge=1, le=MOST_DRAWS)
    seed: Whole = Field(default=0, ge=0, lt=2**63)
    grown_from: list[Annotated[Whole, Field(ge=1)]] | None = Field(default=None, min_length=1, max_length=1000)
    correlations: list[Annotated[tuple[Text, Text, Number], BeforeValidator(_triple)]] | None = None
    points: Annotated[dict[Text, Whole] | None, BeforeValidator(_for_all)] = None
    samples: Whole | None = Field(default=None, ge=2, le=MOST_DRAWS)
    groups: dict[Text, list[Text]] | None = None
    second_order: StrictBool | None = None
    levels: Whole | None = Field(default=None, ge=2, le=1000, multiple_of=2)
    harmonics: Whole | None = Field(default=None, ge=1, le=100)
    repeats: Whole | None = Field(default=None, ge=2, le=1000)
    file: Any = None
    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None
    columns: list[Text] | None = Field(default=None, min_length=1)
    values: Any = None  # by name; packed as text once the study is read

    def check_keys(self, place: Place) -> None:
        for key in sorted(set().union(*_KEYS.values()) - _KEYS[self.method]):
            if getattr(self, key) is not None:
                methods = " or ".join(f'"{method}"' for method, keys in _KEYS.items() if key in keys)
                raise (place / key).error(f"{key} belongs to method = {methods}", "Name that method, or remove this.")

    @property
    def stages(self) -> list[range]:
        """The first draws, and those of each extension."""
        return [range(*ends) for ends in pairwise([0, *(self.grown_from or ()), self.draws])]

    def factors(self, names: Sequence[str]) -> dict[str, list[int]]:
        """What gets an index, with the places of its names. In SALib's order, that of each one's first name."""
        homes = {name: group for group, members in (self.groups or {}).items() for name in members}
        factors: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            factors.setdefault(homes.get(name, name), []).append(j)
        return factors

    def runs_a_sample(self, names: Sequence[str]) -> int:
        count = len(self.factors(names))
        if self.method == "sobol":
            return count * (1 + bool(self.second_order)) + 2
        return count + 1 if self.method == "morris" else count * (self.repeats or 1)

    def text(self, names: Sequence[str]) -> str:
        draws = counted(self.draws, "draw")
        if self.method in STRUCTURED:
            kind = {
                "sobol": f"Sobol{' with second order' * bool(self.second_order)}",
                "morris": f"Morris on {self.levels} levels",
                "fast": f"eFAST with {self.harmonics} harmonics and {self.repeats} repeats",
            }[self.method]
            return (
                f"{kind}, {self.samples:,} samples of {self.runs_a_sample(names)} model runs: {draws}, seed {self.seed}"
            )
        if self.points:
            return f"a grid of {' by '.join(map(str, self.points.values()))}, {draws}"
        if self.method == "table":
            return f"{draws} from a table"
        pairs = listing(f"{a} and {b} {rho:+g}" for a, b, rho in self.correlations or ())
        kind = (
            f"Latin hypercubes of {listing(f'{len(x):,}' for x in self.stages)}"
            if self.grown_from
            else "Latin hypercube"
        )
        text = f"{kind}, {draws}, seed {self.seed}" + f", with rank correlations {pairs}" * bool(pairs)
        return text if names else "the baseline alone"


def sized(design: Design, names: Sequence[str], by_draws: bool, place: Place) -> Design:
    """With its defaults, and the draws that it makes. `by_draws` lets the draws override its other keys."""
    if design.method in ("lhs", "table"):
        return design
    if not names:
        raise (place / "method").error("this design needs something to vary", "Add a [vary] section.")
    unset = {key: value for key, value in _DEFAULTS.items() if key in _KEYS[design.method] and not getattr(design, key)}
    own = design.model_copy(update=unset | {"groups": _groups(design, names, place / "groups")})
    key, stated = ("points", own.points) if own.method == "grid" else ("samples", own.samples)
    if own.method == "grid":
        size: Any = _points(own, names, by_draws, place / key)
        draws = math.prod(size.values())
    else:
        size = _samples(own, names, by_draws, place / ("samples" if stated and not by_draws else "draws"))
        draws = size * own.runs_a_sample(names)
    if draws > MOST_DRAWS:
        raise (place / key).error(f"this makes more than the limit of {MOST_DRAWS:,} draws", f"Use fewer {key}.")
    if stated and not by_draws and "draws" in design.model_fields_set and design.draws != draws:
        raise (place / "draws").error(f"the {key} make {draws:,} draws", "Leave out draws.")
    return own.model_copy(update={key: size, "draws": draws})


def _points(design: Design, names: Sequence[str], by_draws: bool, place: Place) -> dict[str, int]:
    given = {ALL: int(design.draws ** (1 / len(names)) + 1e-9)} if by_draws or not design.points else design.points
    for key in given.keys() - {ALL, *names}:
        raise place.error(f"{key} is not varied", suggest(key, names))
    points = {key: given.get(key, given.get(ALL, 0)) for key in names}
    if few := [key for key, count in points.items() if count < 2]:
        raise place.error(f"{listing(few)} would have fewer than 2 points", "Give more, as in points = 21.")
    return points


def _samples(design: Design, names: Sequence[str], by_draws: bool, place: Place) -> int:
    runs, sobol = design.runs_a_sample(names), design.method == "sobol"
    samples = design.samples if design.samples and not by_draws else design.draws // runs
    if sobol and samples.bit_count() > 1:
        if design.samples and not by_draws:
            power = 2 ** (samples.bit_length() - 1)
            raise place.error("a Sobol sequence needs a power of 2", f"Write samples = {power} or {2 * power}.")
        samples = 2 ** (samples.bit_length() - 1)
    # With fewer, the other parameters of an eFAST curve would share frequencies and so move together.
    fewest = 4 * (design.harmonics or 0) ** 2 * (len(names) - 1 or 1) + 1 if design.method == "fast" else 4
    if samples < fewest:
        fault = f"this design needs at least {fewest:,} samples of {runs} model runs each"
        raise place.error(fault, f"Give samples = {fewest} or more, or at least {fewest * runs:,} draws.")
    if not sobol and samples * runs * len(names) > LARGEST_DESIGN:
        raise place.error(f"the design has more than the limit of {LARGEST_DESIGN:,} numbers", "Use fewer samples.")
    return samples


def _groups(design: Design, names: Sequence[str], place: Place) -> dict[str, list[str]] | None:
    known, seen, groups = dict.fromkeys(names), set(), dict[str, list[str]]()
    for group, members in (design.groups or {}).items():
        for key in members:
            if (name := spelled(key, known)) is None or name in seen:
                fault = f"{key} is in two groups" if name else f"{key} is not varied"
                raise (place / group).error(fault, "Remove one." if name else suggest(key, names))
            seen.add(name)
            groups.setdefault(group, []).append(name)
    if clash := [group for group in groups if group in known and group not in seen]:
        raise (place / clash[0]).error("a parameter outside the groups has this name", "Rename the group.")
    if groups and len(groups) + len(names) - len(seen) < 2:
        raise place.error("one group holds all that varies, so there is nothing to compare", "Split it.")
    return groups or None
