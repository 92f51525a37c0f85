"""PRCC of any number of outputs from one factorisation of the parameters' ranks.

Regress the output's ranks on all parameters' ranks, with slopes b and residual sum of squares s.
The partial correlation for parameter j is then b[j] / sqrt(b[j]^2 + s * inverse(X'X)[j, j]).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.columns.column import Column, Computed
from odesweep.engine.columns.ranks import Ranks, is_constant, is_residue
from odesweep.engine.columns.sorting import ranked
from odesweep.engine.design.distributions import z_value
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.prcc.shape import Shape, shape_rows
from odesweep.studies.analyses.prcc.variance import Inflation, Influence

COLUMNS = ("prcc", "p_value", "low", "high")

# Shares of a column's variance that the others leave unexplained.
_DUPLICATE = 1e-11  # too little to tell a parameter from the others
_CANCELS = 1e-4  # too little to find by subtraction
_PERFECT = 1e-25  # nothing but rounding
_BLOCK = 8192  # draws turned into doubles at a time
# The variance is estimated from so many draws, or from so many values if those miss the large residuals.
_SAMPLE, _LARGE_SAMPLE, _TYPICAL = 4096, 2**22, 0.1
# The p-value is Student's, unless the variance is above the one that it assumes by this many standard errors.
_CLEARLY = 1.5
_FEW = 20  # degrees of freedom, too few to show that


def fewest_draws(parameters: int) -> int:
    """Leaves one degree of freedom for the confidence interval."""
    return parameters + 3


@dataclass(frozen=True)
class Estimate:
    prcc: Floats  # NaN where it is undefined
    explained: float = np.nan  # the share of the output's rank variance that the regression explains
    constant: bool = False
    determined_by: tuple[str, ...] = ()  # the parameters that fix the output's ranks exactly
    not_monotonic: tuple[str, ...] = ()
    inflation: Inflation | None = None


def rank_table(ranks: Sequence[Column]) -> Column:
    """Several columns' ranks as one, by parameter and draw."""
    if not (first := ranks[0]).mapper:
        return Column.of(np.array([each.blocks[0] for each in ranks]))
    blocks = [Computed(_stacked, row) for row in zip(*(each.blocks for each in ranks), strict=True)]
    return Column(blocks, first.counts, first.mapper, ranks)


def parameter_ranks(values: Floats | Column) -> Column:
    """Zeros if it is constant."""
    column = Column.of(values)
    return column.apply(np.zeros_like, np.int32) if is_constant(column) else ranked(column)


class Regression:
    """`ranks` is the parameters' `rank_table`. Only sums over its blocks are kept, and a sample of its draws."""

    def __init__(self, names: Sequence[str], ranks: Column) -> None:
        self.names, self.draws, self._ranks = list(names), len(ranks), ranks
        draws, gram = self.draws, ranks.sum(_gram)
        lengths = np.sqrt(np.diag(gram))
        self.constant = [name for name, length in zip(names, lengths, strict=True) if length == 0]
        self._lengths = np.where(lengths > 0, lengths, 1)
        correlation = gram / np.outer(self._lengths, self._lengths)
        self._inverse, self._basis = _inverse_of_independent(correlation)
        # A parameter that takes part in explaining a dropped one cannot be told from it either.
        dropped = (lengths > 0) & ~self._basis
        tangled = dropped | (np.abs(self._inverse @ correlation[:, dropped]) > 1e-4).any(axis=1)
        self.duplicated = [name for name, flag in zip(names, tangled, strict=True) if flag]
        self._defined = self._basis & ~tangled
        self.freedom = draws - 2 - (int(self._basis.sum()) - 1)
        rows = shape_rows(draws), self._random_rows(_SAMPLE)
        sample = ranks.take(both := np.union1d(*rows))  # in one reading
        self._shape = Shape(sample[:, np.searchsorted(both, rows[0])], draws)
        self._influence = self._influence_of(sample[:, np.searchsorted(both, rows[1])], rows[1])

    def _random_rows(self, count: int) -> NDArray[np.intp]:
        # At random, since a design's rows can repeat with any stride.
        return np.sort(np.random.default_rng(0).choice(self.draws, min(count, self.draws), replace=False))

    def _influence_of(self, sample: Ranks, rows: NDArray[np.intp]) -> Influence:
        return Influence(sample, self.draws, self._lengths, self._inverse, rows)

    @cached_property
    def _thorough(self) -> Influence:
        rows = self._random_rows(max(_SAMPLE, _LARGE_SAMPLE // len(self.names)))
        return self._influence_of(self._ranks.take(rows), rows)

    def estimate(self, values: Floats | Column) -> Estimate:
        """For one output, given its values, which may be infinite."""
        if is_constant(column := Column.of(values)) or is_residue(column):
            return Estimate(np.full(len(self.names), np.nan), constant=True)
        ranks = ranked(column)
        sums = self._ranks.sum(_products, beside=[ranks])
        products, total = sums[:-1], float(sums[-1])
        correlations = products / (self._lengths * np.sqrt(total))
        slopes = self._inverse @ correlations
        weights = slopes * np.sqrt(total) / self._lengths
        unexplained = 1 - slopes @ correlations
        if unexplained < _CANCELS:
            unexplained = self._ranks.sum(_residual_squares, weights, beside=[ranks]) / total
        if unexplained < _PERFECT:
            # For any other parameter the output's residual is zero, and its correlation 0 / 0.
            fixing = np.abs(slopes) > 1e-9
            names = tuple(name for name, flag in zip(self.names, fixing, strict=True) if flag)
            return Estimate(np.where(self._defined & fixing, np.sign(slopes), np.nan), 1.0, determined_by=names)
        with np.errstate(invalid="ignore"):
            prcc = slopes / np.sqrt(slopes**2 + unexplained * np.diag(self._inverse))
        turning = self._shape.turning(ranks.take(shape_rows(self.draws)), weights) & self._defined
        names = tuple(name for name, flag in zip(self.names, turning, strict=True) if flag)
        residuals = self._influence.residuals(own := ranks.take(self._influence.rows), np.sqrt(total), slopes)
        typical = self.draws <= _SAMPLE or abs(np.mean(residuals**2) / unexplained - 1) < _TYPICAL
        influence, own = (self._influence, own) if typical else (self._thorough, ranks.take(self._thorough.rows))
        with np.errstate(all="ignore"):
            inflation = influence.inflation(own, np.sqrt(total), slopes, prcc)
        prcc = np.where(self._defined, prcc, np.nan)
        return Estimate(prcc, 1 - unexplained, not_monotonic=names, inflation=inflation)

    def statistics(self, estimate: Estimate, confidence: float) -> dict[str, Floats]:
        """With the two-sided p-value, and the interval on Fisher's scale."""
        from scipy.special import stdtr, stdtrit

        prcc, unknown = estimate.prcc, np.full(len(self.names), np.nan)
        factor, kurtosis, ranking = estimate.inflation or Inflation(unknown, unknown)
        # Those of normal residuals stand in where a fit is perfect.
        factor, kurtosis = np.where(np.isfinite(factor), factor, 1), np.where(np.isfinite(kurtosis), kurtosis, 9)
        doubt = np.sqrt(np.maximum(kurtosis - 1, 2) / min(self.draws, _SAMPLE))  # the factor's relative error
        # A small sample has too few of the large influences, so the factor leans to that of normal residuals.
        factor = factor + np.maximum(1 - factor, 0) * np.minimum(2 * doubt, 1)
        freedom = np.minimum(2 * self.draws / np.maximum(kurtosis - 1, 2), self.freedom)
        with np.errstate(divide="ignore"):
            centre, error = np.arctanh(prcc), np.sqrt(factor / (self.freedom - 1))
            t = np.abs(prcc) * np.sqrt(self.freedom / ((1 - prcc) * (1 + prcc)))
        t = np.where((factor * (1 - _CLEARLY * doubt) > 1) & (self.freedom > _FEW), t / np.sqrt(factor), t)
        reach = stdtrit(freedom, 0.5 + confidence / 2) * error
        low, high = centre - reach, centre + reach
        # Ranking adds to the residuals, which pulls a strong coefficient towards 0. From half on it may be all.
        stretch = 1 / np.sqrt(np.fmax(1 - ranking - 2 * ranking**2, 1e-30))
        low, high = np.arcsinh(np.sinh([low, high]) * np.where([low < 0, high > 0], stretch, 1))
        values = prcc, 2 * stdtr(self.freedom, -t), np.tanh(low), np.tanh(high)
        return dict(zip(COLUMNS, values, strict=True))

    def reach(self, confidence: float) -> float:
        """On Fisher's scale, how far chance takes the PRCC of a parameter that has no effect."""
        return z_value(confidence) / np.sqrt(self.freedom - 1)

    def warnings(self) -> list[str]:
        messages = []
        if self.constant:
            messages.append(f"PRCC is undefined for a parameter that is constant: {listing(self.constant)}.")
        if self.duplicated:
            messages.append(
                f"The ranks of {listing(self.duplicated)} duplicate each other, so their effects cannot be told "
                "apart and their PRCC is undefined. Keep one of them."
            )
        return messages


def output_warnings(name: str, estimate: Estimate, parameters: int) -> list[str]:
    if estimate.constant:
        return [f"{name} is constant, or constant apart from rounding, so its PRCC is undefined."]
    if estimate.determined_by:
        rest = " For the other parameters PRCC is undefined." if len(estimate.determined_by) < parameters else ""
        return [f"{name} is perfectly correlated in rank with {listing(estimate.determined_by)}.{rest}"]
    if estimate.not_monotonic:
        return [
            f"{name} is not monotonic in {listing(estimate.not_monotonic)}: it both rises and falls, so PRCC "
            "understates the effect. Look at the scatter, and split or narrow the range."
        ]
    return []


def _stacked(*rows: Ranks) -> Ranks:
    return np.array(rows)


def _gram(ranks: Ranks) -> Floats:
    return sum((x @ x.T for x in _blocks(ranks)), np.zeros(()))


def _products(ranks: Ranks, output: Ranks) -> Floats:
    """The output's with each parameter, and then with itself."""
    return np.sum([np.append(x @ y, y @ y) for x, y in zip(_blocks(ranks), _blocks(output), strict=True)], 0)


def _residual_squares(ranks: Ranks, output: Ranks, weights: Floats) -> float:
    return sum(np.square(y - weights @ x).sum() for x, y in zip(_blocks(ranks), _blocks(output), strict=True))


def _blocks(ranks: Ranks) -> Iterator[Floats]:
    for first in range(0, ranks.shape[-1], _BLOCK):
        yield ranks[..., first : first + _BLOCK].astype(np.float64)


def _inverse_of_independent(correlation: Floats) -> tuple[Floats, np.ndarray]:
    """The inverse over the columns that earlier ones do not explain, zero elsewhere, and which they are."""
    size = len(correlation)
    factor, basis = np.zeros((size, size)), np.zeros(size, bool)
    for j in range(size):  # Cholesky's method, passing over a pivot that is zero
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _DUPLICATE:
            factor[j:, j], basis[j] = column / np.sqrt(column[0]), True
    inverse, chosen = np.zeros((size, size)), np.ix_(basis, basis)
    half = np.linalg.inv(factor[chosen])
    inverse[chosen] = half.T @ half
    return inverse, basis
