"""The entries of [vary], and the quantile functions that turn a design's probabilities into values.

`scipy.stats` is not used: importing it takes longer than solving a million draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from pydantic import model_validator

from odesweep.engine.reading.schema import Invalid, Number, Section
from odesweep.kernels.arrays import Floats

ARGUMENTS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean of the log", "sd of the log"),
    "triangular": ("low", "mode", "high"),
    "beta": ("a", "b"),
    "gamma": ("shape", "scale"),
    "weibull": ("shape", "scale"),
    "cauchy": ("location", "scale"),
}


class Range(Section):
    uniform: list[Number] | None = None
    loguniform: list[Number] | None = None
    normal: list[Number] | None = None
    lognormal: list[Number] | None = None
    triangular: list[Number] | None = None
    beta: list[Number] | None = None
    gamma: list[Number] | None = None
    weibull: list[Number] | None = None
    cauchy: list[Number] | None = None
    spread: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_table(cls, data: Any) -> Any:
        if isinstance(data, list | tuple | int | float | str):
            raise Invalid("a distribution is needed", "Write { uniform = [low, high] }, or fix the value in [set].")
        return data

    @model_validator(mode="after")
    def _one_family(self) -> Range:
        if sum(getattr(self, key) is not None for key in (*ARGUMENTS, "spread")) != 1:
            raise Invalid("exactly one distribution is needed", f"Give one of: {', '.join(ARGUMENTS)}, spread.")
        return self


class _Tail(NamedTuple):
    """A distribution seen from one end: the probability beyond a value, and its inverse."""

    mass: Callable[[Any], Any]
    value: Callable[[Any], Any]


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: tuple[float, ...]
    low: float
    high: float

    def __str__(self) -> str:
        text = f"{self.family}({', '.join(f'{argument:.6g}' for argument in self.arguments)})"
        cut = (self.low, self.high) != _support(self.family, self.arguments)
        return text + (f" within [{self.low:.6g}, {self.high:.6g}]" if cut else "")

    def quantiles(self, probabilities: Any) -> Floats:
        tail, first, last = self._view
        with np.errstate(all="ignore"):
            return np.clip(tail.value(first + probabilities * (last - first)), self.low, self.high)

    def at_scores(self, scores: Floats) -> Floats:
        """The quantiles at standard normal scores. Far out they are counted from the top, and so keep their digits."""
        from scipy.special import ndtr

        if self.family in ("normal", "lognormal") and (self.low, self.high) == _support(self.family, self.arguments):
            values = self.arguments[0] + self.arguments[1] * scores
            return values if self.family == "normal" else np.exp(values)
        values, (lower, upper) = self.quantiles(ndtr(scores)), _tails(self.family, self.arguments)
        if len(far := np.flatnonzero(scores > 4)):
            with np.errstate(all="ignore"):
                tail = upper if upper and lower.mass(self.high) > 0.5 else lower
                first, last = tail.mass(self.high), tail.mass(self.low)
                values[far] = np.clip(tail.value(first + ndtr(-scores[far]) * (last - first)), self.low, self.high)
        return values

    def probabilities(self, values: Floats) -> Floats:
        tail, first, last = self._view
        with np.errstate(all="ignore"):
            return (tail.mass(values) - first) / (last - first)

    @cached_property
    def _view(self) -> tuple[_Tail, float, float]:
        lower, upper = _tails(self.family, self.arguments)
        with np.errstate(all="ignore"):
            # Far out on the right, probabilities counted from the left all round to 1.
            tail = upper if upper and lower.mass(self.low) > 0.5 else lower
            return tail, float(tail.mass(self.low)), float(tail.mass(self.high))


def distribution(entry: Range, baseline: float) -> Distribution:
    if entry.spread is not None:
        if entry.spread <= 0:
            raise Invalid("the spread must be above 0", "Write 0.5 for within 50 %, or fix the value in [set].")
        if entry.spread > 1:
            remedy = "Write 0.5 for within 50 %, or give { uniform = [low, high] }."
            raise Invalid(f"a spread of {entry.spread:g} would change the sign of the value", remedy)
        if baseline == 0 or not math.isfinite(baseline):
            raise Invalid(f"a spread around {baseline:g} has no width", "Give { uniform = [low, high] }.")
        family, arguments = "uniform", tuple(sorted(baseline * (1 + sign * entry.spread) for sign in (-1, 1)))
    else:
        family = next(key for key in ARGUMENTS if getattr(entry, key) is not None)
        arguments = tuple(getattr(entry, family))
    _check_arguments(family, arguments)
    low, high = _support(family, arguments)
    if entry.min is not None and entry.max is not None and entry.min >= entry.max:
        raise Invalid(f"min ({entry.min:g}) must be below max ({entry.max:g})", "Swap or separate them.")
    result = Distribution(
        family,
        arguments,
        low if entry.min is None else max(low, entry.min),
        high if entry.max is None else min(high, entry.max),
    )
    # The design's probabilities come this close to the ends.
    ends = result.quantiles(np.array([2.0**-52, 0.25, 0.75, 1 - 2.0**-52])) if result.low < result.high else None
    if ends is None or (result._view[1] == result._view[2]):
        raise Invalid("min and max leave nothing of this distribution", "Widen them, or move the distribution.")
    if not np.isfinite(ends).all() or ends[1] == ends[2]:
        raise Invalid("this distribution is beyond the range or precision of a double", "Rescale the parameter.")
    return result


def _check_arguments(family: str, arguments: tuple[float, ...]) -> None:
    usage = f"Write {family} = [{', '.join(ARGUMENTS[family])}]"
    if len(arguments) != len(ARGUMENTS[family]):
        raise Invalid(f"{family} needs {len(ARGUMENTS[family])} numbers", f"{usage}.")
    first, last = arguments[0], arguments[-1]
    if ARGUMENTS[family][0] == "low":
        if first == last:
            raise Invalid("the bounds are equal", "Widen them, or fix the value in [set].")
        if list(arguments) != sorted(arguments):
            raise Invalid("the bounds are reversed" if first > last else "the mode is out of bounds", f"{usage}.")
    positive = {
        "loguniform": (0,),
        **dict.fromkeys(("normal", "lognormal", "cauchy"), (1,)),
        **dict.fromkeys(("beta", "gamma", "weibull"), (0, 1)),
    }
    for i in positive.get(family, ()):
        if arguments[i] <= 0:
            raise Invalid(f"{ARGUMENTS[family][i]} must be above 0", f"{usage}, with {ARGUMENTS[family][i]} > 0.")


def _support(family: str, arguments: tuple[float, ...]) -> tuple[float, float]:
    unbounded = dict.fromkeys(("normal", "cauchy"), (-math.inf, math.inf))
    unbounded |= dict.fromkeys(("lognormal", "gamma", "weibull"), (0.0, math.inf))
    return (unbounded | {"beta": (0.0, 1.0)}).get(family, (arguments[0], arguments[-1]))


def _tails(family: str, arguments: tuple[float, ...]) -> tuple[_Tail, _Tail | None]:
    """The distribution from the left, and from the right if that tail can be thin."""
    a, b = arguments[0], arguments[-1]
    if family == "uniform":
        return _Tail(lambda x: (x - a) / (b - a), lambda p: a + p * (b - a)), None
    if family == "loguniform":
        width = math.log(b) - math.log(a)
        return _Tail(lambda x: (np.log(x) - np.log(a)) / width, lambda p: np.exp(np.log(a) + p * width)), None
    if family == "triangular":
        mode = arguments[1]
        left, right = (b - a) * (mode - a), (b - a) * (b - mode)
        return _Tail(
            lambda x: np.where((x <= mode) & (left > 0), np.square(x - a) / left, 1 - np.square(b - x) / right),
            lambda p: np.where(p * (b - a) < mode - a, a + np.sqrt(p * left), b - np.sqrt((1 - p) * right)),
        ), None
    if family == "weibull":
        return (
            _Tail(lambda x: -np.expm1(-np.power(x / b, a)), lambda p: b * np.power(-np.log1p(-p), 1 / a)),
            _Tail(lambda x: np.exp(-np.power(x / b, a)), lambda p: b * np.power(-np.log(p), 1 / a)),
        )
    if family == "cauchy":
        return (
            _Tail(lambda x: np.arctan2(b, a - x) / np.pi, lambda p: a - b / np.tan(np.pi * p)),
            _Tail(lambda x: np.arctan2(b, x - a) / np.pi, lambda p: a + b / np.tan(np.pi * p)),
        )

    from scipy import special

    if family == "beta":
        return (
            _Tail(lambda x: special.betainc(a, b, x), lambda p: special.betaincinv(a, b, p)),
            _Tail(lambda x: special.betaincc(a, b, x), lambda p: special.betainccinv(a, b, p)),
        )
    if family == "gamma":
        return (
            _Tail(lambda x: special.gammainc(a, x / b), lambda p: b * special.gammaincinv(a, p)),
            _Tail(lambda x: special.gammaincc(a, x / b), lambda p: b * special.gammainccinv(a, p)),
        )
    into, back = (np.log, np.exp) if family == "lognormal" else (np.positive, np.positive)
    return (
        _Tail(lambda x: special.ndtr((into(x) - a) / b), lambda p: back(a + b * special.ndtri(p))),
        _Tail(lambda x: special.ndtr((a - into(x)) / b), lambda p: back(a - b * special.ndtri(p))),
    )


def z_value(confidence: float) -> float:
    """The half-width of a normal interval, in standard deviations."""
    return NormalDist().inv_cdf(0.5 + confidence / 2)
