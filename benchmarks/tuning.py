"""What [tune] costs: the time to solve a study's draws, over that for the same draws with the tuned values given."""

import numpy as np
from measure import describe_machine, in_turns, verdict
from workloads import CHITNIS, SEIRS

from odesweep.engine.machine.chunks import cut
from odesweep.kernels.arrays import chosen
from odesweep.studies.commands.loading import load_study

DRAWS, CHUNK = 8192, 2048
INFECTION = {"compartments": ["E_h", "I_h", "R_h", "E_v", "I_v"], "new": {"E_h": "new_h", "E_v": "new_v"}}


def chitnis(so_that, level=(0.005, 0.06), more=None, **time):
    others = [name for name in CHITNIS.model.parameters if name not in ("beta_hv", *(more or ()))]
    return {
        "model": CHITNIS.model.system.sections() | {"infection": INFECTION},
        "time": {"end": 1095, **time},
        "vary": {name: {"spread": 0.2} for name in others} | {"level": {"uniform": list(level)}},
        "tune": {"beta_hv": {"so_that": so_that, "equals": "level", "within": [1e-4, 1]}, **(more or {})},
        "scenarios": {"nets": {"sigma_v": "0.7 * sigma_v"}},
        "outputs": {"cases": "integral(new_h)", "saved": "averted(cases, nets)"},
    }


IMMUNE = {"rho_h": {"so_that": "endemic(R_h / I_h)", "equals": 4, "within": [1e-5, 0.1]}}
STUDIES = {
    "an endemic prevalence, starting there": chitnis("endemic(I_h / N_h)", initial="endemic"),
    "the same, where many have no solution": chitnis("endemic(I_h / N_h)", (0.005, 0.25), initial="endemic"),
    "the same for two parameters": chitnis("endemic(I_h / N_h)", more=IMMUNE, initial="endemic"),
    "an endemic prevalence, from the initial values": chitnis("endemic(I_h / N_h)"),
    "a mean prevalence, after a burn-in": chitnis("mean(I_h / N_h)", burn_in=3650),
    "the peak of an epidemic, with no scenario": {
        "model": SEIRS.model,
        "time": {"end": 365},
        "vary": {name: {"spread": 0.2} for name in list(SEIRS.model.parameters)[1:]}
        | {"level": {"uniform": [0.02, 0.15]}},
        "tune": {"beta": {"so_that": "top", "equals": "level", "within": [1e-8, 5e-6]}},
        "outputs": {"top": "peak(I / (S + E + I + R))"},
    },
}


def measure(name, study):
    plan = load_study(study, DRAWS)
    values = {**plan.fixed, **plan.sampler.sample(range(DRAWS))}
    tuned, status = plan.setting.tuned.values(values, DRAWS)
    given = values | {key: np.where(status, np.nanmedian(row), row) for key, row in tuned.items()}

    def solve(inputs):
        for chunk in cut(DRAWS, CHUNK):
            plan.solver.solve(chosen(inputs, slice(chunk.start, chunk.stop)), len(chunk), plan.grid)

    seconds = in_turns({"tuned": lambda: solve(values), "given": lambda: solve(given)}, 3)
    label = f"{name} ({np.mean(status != 0):.0%} untuned, {1e6 * np.median(seconds['tuned']) / DRAWS:.0f} µs a draw)"
    verdict(label, np.median(seconds["tuned"] / seconds["given"]), 10, at_most=True)


if __name__ == "__main__":
    describe_machine()
    for each in STUDIES.items():
        measure(*each)
