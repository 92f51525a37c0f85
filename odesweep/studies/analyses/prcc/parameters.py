"""The ranks of an ensemble's parameters. A large hypercube's are known from its strata, and need no sorting."""

from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.columns.column import Column, Computed, read
from odesweep.engine.columns.ranks import Ranks, is_constant
from odesweep.engine.design.sampling import latin_hypercube
from odesweep.studies.analyses.prcc.estimate import Regression, parameter_ranks, rank_table
from odesweep.studies.analyses.prcc.settings import DUMMY
from odesweep.studies.reporting.subject import Subject


def regression_of(subject: Subject, names: list[str], rows: NDArray[np.bool_], pool: Executor) -> Regression:
    """On the draws in a mask. A name that is no parameter is the dummy."""
    draws, seed = subject.ensemble.draws, subject.plan.seed
    whole = subject.large and bool(rows.all())

    def ranks(name: str) -> Column:
        key = name if name in subject.varied else DUMMY
        if key != DUMMY:
            values = subject.column(subject.varied[name], rows)
        elif subject.large:
            values = Column.in_blocks(
                lambda x: Computed(latin_hypercube, (), (key, seed, draws, x)), rows, subject.mapper
            )
        else:
            values = Column.of(latin_hypercube(key, seed, draws, range(draws))[rows])
        if whole and (key == DUMMY or subject.plan.sampler.in_strata(name)):
            strata = Column.in_blocks(lambda x: Computed(_strata, (), (key, seed, draws, x)), rows, subject.mapper)
            # The stored values must bear it out. They would not if rounding had made ties of them.
            first = read(values.blocks[0])
            if (np.diff(first[np.argsort(read(strata.blocks[0]))]) > 0).all() and not is_constant(first):
                return strata
        return parameter_ranks(values)

    return Regression(names, rank_table(list((map if subject.large else pool.map)(ranks, names))))


def _strata(name: str, seed: int, draws: int, rows: range) -> Ranks:
    return (2 * np.floor(latin_hypercube(name, seed, draws, rows) * draws) + (1 - draws)).astype(np.int32)
