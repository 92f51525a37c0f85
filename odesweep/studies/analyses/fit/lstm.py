"""Stacked LSTMs that predict each series' next value from a window of its last ones. Needs the `lstm` extra."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from odesweep.engine.inference.observations import Observations
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit.results import Origins, Predictions, ahead, carried
from odesweep.studies.analyses.fit.schema import Network

BATCH = 32


class _Stack(eqx.Module):
    cells: list[eqx.nn.LSTMCell]
    head: eqx.nn.Linear
    dropout: eqx.nn.Dropout = eqx.field(static=True)

    def __init__(self, settings: Network, key: Any) -> None:
        *keys, last = jax.random.split(key, len(settings.units) + 1)
        sizes = [1, *settings.units]
        self.cells = [
            eqx.nn.LSTMCell(a, b, dtype=jnp.float32, key=k) for a, b, k in zip(sizes, sizes[1:], keys, strict=False)
        ]
        self.head = eqx.nn.Linear(sizes[-1], 1, dtype=jnp.float32, key=last)
        self.dropout = eqx.nn.Dropout(settings.dropout)

    def __call__(self, window: Any, key: Any = None) -> Any:
        """Dropout needs a key, and is off without one."""
        x = window[:, None]
        for i, cell in enumerate(self.cells):

            def step(state: Any, value: Any, cell: Any = cell) -> Any:
                return (state := cell(value, state)), state[0]

            x = jax.lax.scan(step, (jnp.zeros(cell.hidden_size, x.dtype),) * 2, x, unroll=min(len(window), 8))[1]
            x = x if key is None else self.dropout(x, key=jax.random.fold_in(key, i))
        return self.head(x[-1])[0]


@eqx.filter_jit
def _step(
    network: _Stack, state: Any, rate: float, windows: Any, targets: Any, weights: Any, key: Any, turn: Any
) -> Any:
    def loss(own: _Stack) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, turn), len(windows))
        return jnp.sum(weights * (jax.vmap(own)(windows, keys) - targets) ** 2) / weights.sum()

    updates, state = optax.adam(rate).update(eqx.filter_grad(loss)(network), state)
    return eqx.apply_updates(network, updates), state


@eqx.filter_jit
def _apply(network: _Stack, window: Any) -> Any:
    return network(window)


def _learned(y: Floats, rows: int, settings: Network, seed: int, whole: bool) -> Floats:
    """From `y` alone, scaled by its own range: so many rows of predictions, those within `y` only if `whole`."""
    size, result = settings.window, np.full(rows, np.nan)
    ends = [end for end in range(size, len(y)) if not np.isnan(y[end - size : end + 1]).any()]
    if not ends:
        return result
    least, width = np.nanmin(y), np.nanmax(y) - np.nanmin(y) or 1.0
    scaled, random = list(np.float32((carried(y) - least) / width)), np.random.default_rng(seed)  # type: ignore[call-overload]
    examples = np.array([scaled[end - size : end + 1] for end in ends])
    first, key = jax.random.split(jax.random.key(random.integers(2**31)))
    network, turn = _Stack(settings, first), 0
    state = optax.adam(settings.learning_rate).init(eqx.filter(network, eqx.is_array))
    for _ in range(settings.epochs):
        for batch in np.array_split(random.permutation(len(ends)), -(-len(ends) // BATCH)):
            filled, weights = examples[np.resize(batch, BATCH)], np.float32(np.arange(BATCH) < len(batch))  # one shape
            turn += 1
            network, state = _step(
                network, state, settings.learning_rate, filled[:, :-1], filled[:, -1], weights, key, np.array(turn)
            )
    for row in range(size if whole else len(y), rows):
        value = np.float32(_apply(network, np.array(scaled[row - size : row])))
        result[row], scaled = least + width * value, scaled + [value] * (row >= len(y))
    return result


def predictions(
    data: Observations, settings: Network, origins: Origins, seed: int, done: Callable[[int], None]
) -> Predictions:
    results = []
    for i, known in enumerate([data.rows, *origins.known]):
        done(i)
        rows = min(known + origins.steps, len(data.times))
        results.append(np.array([_learned(y[:known], rows, settings, seed, not i) for y in data.values]))
    rolling = [ahead(each, known, origins.steps) for each, known in zip(results[1:], origins.known, strict=True)]
    nothing = np.full(results[0].shape, np.nan)
    return Predictions(results[0], nothing, nothing, np.array(rolling))
