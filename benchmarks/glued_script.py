"""The million-draw study as it is glued together without odesweep: SciPy, Numba and pingouin.

Usage: glued_script.py DRAWS STEPS CSV. It stores no ensemble and draws no figure.
"""

import sys

import numpy as np
import pandas as pd
import pingouin
from rk4_peers import PARAMETERS, array_a_stage_parallel
from scipy.stats import qmc

count, steps, path = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
names, centre = list(PARAMETERS), np.array(list(PARAMETERS.values()))
draws = qmc.scale(qmc.LatinHypercube(len(names), seed=1).random(count), 0.5 * centre, 1.5 * centre)
table = pd.DataFrame(draws, columns=names)
table[["peak_infected", "burden"]] = array_a_stage_parallel(draws, steps)
rows = [
    pingouin.partial_corr(table, x, y, covar=[other for other in names if other != x], method="spearman").assign(
        output=y, parameter=x
    )
    for y in ("peak_infected", "burden")
    for x in names
]
pd.concat(rows).to_csv(path, index=False)
