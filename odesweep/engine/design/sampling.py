"""The values of any chunk of a design's draws, which are the same however it is cut."""

import hashlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from odesweep.engine.design import salib_designs
from odesweep.engine.design.design import LARGEST_DESIGN, Design
from odesweep.engine.design.distributions import Distribution
from odesweep.engine.design.user_draws import UserDraws
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.tokens import spelled
from odesweep.errors import listing, suggest
from odesweep.kernels.arrays import Floats
from odesweep.kernels.jit.templates import scalar_function

# A Feistel network on fewer values than this a half mixes poorly.
_SMALLEST_SIDE = 16


class Sampler:
    """`keys` are the varied names as the study spells them."""

    def __init__(self, design: Design, varied: Mapping[str, Any], keys: list[str], place: Place) -> None:
        self._design, self._varied, self._keys = design, varied, keys
        self.correlated, self._matrix = self._correlations(place / "design" / "correlations")
        for (name, each), key in zip(varied.items(), keys, strict=True) if design.method == "morris" else ():
            if not np.isfinite([each.low, each.high]).all():
                fault = f"Morris's levels include both ends of each range, and the distribution of {name} is unbounded"
                raise (place / "vary" / key).error(fault, "Truncate it with min and max.")

    def sample(self, chunk: range) -> dict[str, Floats]:
        design, varied, part = self._design, self._varied, slice(chunk.start, chunk.stop)
        if design.points:
            counts = [design.points[key] for key in self._keys]
            return {name: grid_column(each, counts, j, chunk) for j, (name, each) in enumerate(varied.items())}
        if design.method == "sobol":
            bases, pattern = self.sobol
            sample, row = np.divmod(np.arange(chunk.start, chunk.stop), pattern.shape[1])
            points = bases(range(sample[0], sample[-1] + 1))
            places = ((pattern[j] * points.shape[-1])[row] + (sample - sample[0]) for j in range(len(varied)))
            return {
                name: each.quantiles(points[:, j].ravel()).take(own)
                for (j, (name, each)), own in zip(enumerate(varied.items()), places, strict=True)
            }
        return {
            name: self.whole[name][part] if name in self.whole else each.quantiles(self._probabilities(name, chunk))
            for name, each in varied.items()
        }

    def _probabilities(self, name: str, chunk: range) -> Floats:
        """Each extension is a hypercube of its own."""
        parts = [
            latin_hypercube(f"{name} from {x.start}" if x.start else name, self._design.seed, len(x), own)
            for x in self._design.stages
            if (own := range(max(chunk.start - x.start, 0), min(chunk.stop, x.stop) - x.start))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def in_strata(self, name: str) -> bool:
        """Whether this name's draws are those of one plain hypercube, whose strata then give their ranks."""
        return self._design.method == "lhs" and not self._design.grown_from and name not in self.correlated

    @property
    def memory(self) -> int:
        """Roughly the bytes that making `whole` takes, in every process that samples."""
        design = self._design
        return 48 * design.draws * len(self._varied if design.method in ("morris", "fast") else self.correlated)

    @cached_property
    def sobol(self) -> tuple[salib_designs.SobolBases, Any]:
        design = self._design
        return salib_designs.SobolBases(design, len(self._varied)), salib_designs.sobol_pattern(design, self._keys)

    @cached_property
    def whole(self) -> dict[str, Floats]:
        """The columns that cannot be made a chunk at a time. A run sets those of a posterior."""
        design, varied = self._design, self._varied
        if design.method in ("morris", "fast"):
            rows: Any = (salib_designs.morris_rows if design.method == "morris" else salib_designs.fast_rows)(
                design, self._keys
            )
        elif self.correlated:
            varied, rows = (
                {name: varied[name] for name in self.correlated},
                np.hstack(list(map(self._reordered, design.stages))),
            )
        else:
            return {name: each.values for name, each in varied.items() if isinstance(each, UserDraws)}
        return {name: each.quantiles(row.ravel()) for (name, each), row in zip(varied.items(), rows, strict=True)}

    def correlate(self, scores: Mapping[str, Floats]) -> dict[str, Floats]:
        """Independent normal scores of the `correlated` names, given their correlations."""
        if not self.correlated:
            return {}
        mixed = np.linalg.cholesky(self._matrix) @ np.array([scores[name] for name in self.correlated])
        return dict(zip(self.correlated, mixed, strict=True))

    def _reordered(self, stage: range) -> Floats:
        """The hypercube's own strata, paired as Iman and Conover do (Commun. Stat. B 11, 1982)."""
        from scipy.special import ndtri

        columns = np.array([self._probabilities(name, stage) for name in self.correlated])
        scores = ndtri(columns)
        scores = np.linalg.cholesky(self._matrix) @ np.linalg.solve(np.linalg.cholesky(np.cov(scores)), scores)
        np.put_along_axis(columns, scores.argsort(1), np.sort(columns, 1), 1)
        return columns

    def _correlations(self, place: Place) -> tuple[list[str], Floats]:
        """The names, and the correlations of their normal scores."""
        pairs: dict[frozenset[str], float] = {}
        for *keys, rho in self._design.correlations or ():
            for key in (str(key) for key in keys if not spelled(str(key), self._varied)):
                if own := [name for name in self._varied if stem(name) == stem(key) != name]:
                    raise place.error(f"{key} is not one varied element", f"Name one by its labels: {listing(own)}.")
                raise place.error(f"{key} is not varied", suggest(key, self._varied))
            pair = frozenset(str(spelled(str(key), self._varied)) for key in keys)
            if len(pair) < 2 or pair in pairs or not -1 < rho < 1:
                remedy = "Give each pair of different names once, with a number strictly between -1 and 1."
                raise place.error(f"{keys[0]} and {keys[1]} cannot have this correlation", remedy)
            pairs[pair] = 2 * math.sin(math.pi * rho / 6)
        names = sorted(set().union(*pairs))
        matrix = np.array([[pairs.get(frozenset((a, b)), float(a == b)) for b in names] for a in names])
        if names and np.linalg.eigvalsh(matrix)[0] < 1e-9:
            raise place.error("these cannot all hold at once", "Weaken them. A pair that is not listed has 0.")
        fewest = min(map(len, self._design.stages))
        if names and not (4 * len(names) <= fewest and self._design.draws <= LARGEST_DESIGN // (4 * len(names))):
            limits = f"{4 * len(names)} to {LARGEST_DESIGN // (4 * len(names)):,}"
            raise place.error(f"correlating {len(names)} parameters needs {limits} draws", "Change the draws.")
        return names, matrix


def latin_hypercube(name: str, seed: int, draws: int, chunk: range) -> Floats:
    """The probabilities of the named column for a chunk of draws: over all draws, one in each stratum.

    A column depends on its name and not on its position, so adding a parameter leaves the others alone.
    """
    keys = np.frombuffer(hashlib.shake_256(f"{seed} {name}".encode()).digest(128), "<u8").astype(np.uint64)
    side = max(math.isqrt(draws - 1) + 1, _SMALLEST_SIDE)
    halves, out = np.empty(2 * len(chunk), np.uint64), np.empty(len(chunk))
    scalar_function("columns.hypercube", vectorized=True)(keys, draws, side, chunk.start, len(chunk), halves, out)
    return out


def grid_column(distribution: Distribution, counts: list[int], axis: int, chunk: range) -> Floats:
    """Equal steps of probability from end to end, or the middles of the strata if an end is infinite.

    The last axis changes fastest.
    """
    count = counts[axis]
    steps = np.arange(chunk.start, chunk.stop) // math.prod(counts[axis + 1 :]) % count
    if not np.isfinite([distribution.low, distribution.high]).all():
        return distribution.quantiles((steps + 0.5) / count)
    inner = distribution.quantiles(steps / (count - 1))
    return np.where(steps == 0, distribution.low, np.where(steps == count - 1, distribution.high, inner))
