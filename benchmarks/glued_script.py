"""The million-draw study as a skilled user would glue it together: SciPy's hypercube, Numba, and one ranking in NumPy.

Usage: glued_script.py DRAWS STEPS CSV. It stores no ensemble, draws no figure and gives no intervals.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from rk4_peers import PARAMETERS, scalar_parallel
from scipy.stats import qmc


def ranks(column):
    out = np.empty(len(column))
    out[np.argsort(column)] = np.arange(len(column))
    return out


count, steps, path = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
n, centre = len(PARAMETERS), np.array(list(PARAMETERS.values()))
draws = qmc.scale(qmc.LatinHypercube(n, seed=1).random(count), 0.5 * centre, 1.5 * centre)
with ThreadPoolExecutor() as pool:
    correlations = np.corrcoef(list(pool.map(ranks, [*draws.T.copy(), *scalar_parallel(draws, steps).T.copy()])))
lines = ["output,parameter,r"]
for j, output in enumerate(("peak_infected", "burden")):
    inverse = np.linalg.inv(correlations[np.ix_(*[[*range(n), n + j]] * 2)])
    partial = -inverse[n, :n] / np.sqrt(inverse[n, n] * inverse.diagonal()[:n])
    lines += [f"{output},{name},{r}" for name, r in zip(PARAMETERS, partial, strict=True)]
path.write_text("\n".join(lines))
