"""The models that the solver benchmarks time, written once for every peer.

`rates(t, y, p, m)` uses only operators and the functions of `m`, so NumPy, JAX and heyoka can all trace it.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

import odesweep
from odesweep.kernels.symbolic import graph


@dataclass(frozen=True)
class Workload:
    name: str
    model: odesweep.Model
    rates: Callable
    varied: tuple
    spread: float
    end: float
    floor: float = 1.0  # errors are relative to a state's value, or to this if that is larger

    def draws(self, count):
        """The first draws are the same whatever the count."""
        shares = np.random.default_rng(1).uniform(1 - self.spread, 1 + self.spread, (count, len(self.varied)))
        return shares * [self.model.parameters[name] for name in self.varied]

    def parameters(self, values):
        return {**self.model.parameters, **dict(zip(self.varied, values, strict=True))}

    @cached_property
    def initial(self):
        system = self.model.system
        return np.array(graph.evaluate(list(system.initial(()).values()), graph.point(system.defaults)), float)


def _vertical(t, y, p, m):
    S_h, E_h, I_h, R_h, S_v, E_v, I_v = y
    new_h = p["beta_h"] * p["phi"] * (I_v * S_h / (S_h + E_h + I_h + R_h))
    new_v = p["beta_v"] * p["phi"] * (I_h * S_v / (S_v + E_v + I_v))
    return [
        p["Lambda_h"] + p["w"] * R_h - new_h - p["mu_h"] * S_h,
        new_h - (p["alpha_1"] + p["mu_h"]) * E_h,
        p["alpha_1"] * E_h + (p["psi"] / 2 - p["delta"] - p["rho"] - p["mu_h"]) * I_h,
        p["delta"] * I_h - (p["w"] + p["mu_h"]) * R_h,
        p["Lambda_v"] - new_v - p["mu_v"] * S_v,
        new_v - (p["alpha_2"] + p["mu_v"]) * E_v,
        p["alpha_2"] * E_v - p["mu_v"] * I_v,
    ]


def _seasonal(t, y, p, m):
    """Without the model's max(), which these draws never reach. odesweep solves it with them."""
    S_h, A_h, E_h, I_h, R_h, L_v, S_v, E_v, I_v = y
    T = p["T_mean"] + p["T_amplitude"] * m.cos(2 * np.pi / 365 * (t - p["T_peak"]))
    psi = p["psi_0"] * (1 + p["eta"] * m.cos(2 * np.pi / 365 * (t - p["phi"])))
    a = 0.000203 * T * (T - 11.7) * m.sqrt(42.3 - T)
    nu_v = 0.000111 * T * (T - 14.7) * m.sqrt(34.4 - T)
    mu_v = -m.log(-0.000828 * T**2 + 0.0367 * T + 0.522)
    N_v = S_v + E_v + I_v
    lambda_h = p["beta_h"] * (a * I_v / (S_h + A_h + E_h + I_h + R_h))
    from_S, from_A, new_v = lambda_h * S_h, p["sigma"] * (lambda_h * A_h), p["beta_v"] * (a * I_h / N_v * S_v)
    return [
        p["Lambda_h"] + p["alpha_1"] * R_h - from_S - (p["mu_h"] + p["m"]) * S_h + p["omega"] * A_h,
        p["m"] * S_h - from_A - (p["mu_h"] + p["omega"]) * A_h,
        from_S + from_A - (p["nu_h"] + p["mu_h"]) * E_h,
        p["nu_h"] * E_h - (p["gamma"] + p["mu_h"] + p["delta_h"]) * I_h,
        p["gamma"] * I_h - (p["mu_h"] + p["alpha_1"]) * R_h,
        psi * N_v * (1 - L_v / p["K"]) - (p["nu_L"] + p["mu_L"]) * L_v,
        p["nu_L"] * L_v - new_v - mu_v * S_v,
        new_v - nu_v * E_v - mu_v * E_v,
        nu_v * E_v - mu_v * I_v,
    ]


def _seirs(t, y, p, m):
    S, E, I, R = y
    new, onset, recovery, waning = p["beta"] * (S * I), p["sigma"] * E, p["gamma"] * I, p["omega"] * R
    return [waning - new, new - onset, onset - recovery, recovery - waning]


def _chitnis(t, y, p, m):
    S_h, E_h, I_h, R_h, S_v, E_v, I_v = y
    N_h, N_v = S_h + E_h + I_h + R_h, S_v + E_v + I_v
    bites = p["sigma_v"] * p["sigma_h"] / (p["sigma_v"] * N_v + p["sigma_h"] * N_h)
    new_h = p["beta_hv"] * (bites * I_v * S_h)
    new_v = bites * (p["beta_vh"] * I_h + p["beta_vr"] * R_h) * S_v
    f_h, f_v = p["mu_1h"] + p["mu_2h"] * N_h, p["mu_1v"] + p["mu_2v"] * N_v
    return [
        p["Lambda_h"] + p["psi_h"] * N_h + p["rho_h"] * R_h - new_h - f_h * S_h,
        new_h - (p["nu_h"] + f_h) * E_h,
        p["nu_h"] * E_h - (p["gamma_h"] + p["delta_h"] + f_h) * I_h,
        p["gamma_h"] * I_h - (p["rho_h"] + f_h) * R_h,
        p["psi_v"] * N_v - new_v - f_v * S_v,
        new_v - (p["nu_v"] + f_v) * E_v,
        p["nu_v"] * E_v - f_v * I_v,
    ]


def _lorenz(t, state, p, m):
    x, y, z = state
    return [p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z]


def _robertson(t, y, p, m):
    first, second, third = p["k1"] * y[0], p["k2"] * y[1] * y[1], p["k3"] * y[1] * y[2]
    return [third - first, first - second - third, second]


def of_published(published):
    """The peers get the graph that odesweep reads from the file, in which equal expressions are one."""
    system = published.model.system
    roots, states = list(system.rates.values()), list(map(graph.state, system.rates))
    arithmetic = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}

    def rates(t, y, p, m):
        values = {graph.TIME: t, **{leaf: y[i] for i, leaf in enumerate(states)}, **graph.point(p)}
        for node in graph.walk(roots, values):
            args = [values[arg] for arg in node.args]
            function = operator.neg if node.op == "neg" else arithmetic.get(node.op) or getattr(m, node.op, None)
            values[node] = function(*args) if args else node.value
        return [values[root] for root in roots]

    return Workload(published.name, published.model, rates, tuple(published.estimated), 0.5, published.end)


def contacts(groups):
    age = np.arange(groups)
    weights = 0.2 + np.exp(-np.abs(age[:, None] - age) / 4) * (1 + 0.5 * np.cos(age / 7))
    return weights / weights.sum(axis=1).mean()


def age_structured(groups):
    """SEIR in age groups of 1,000 people, with a full contact matrix."""
    return odesweep.Model(
        dimensions={"age": groups},
        parameters={"beta": 0.4, "sigma": 0.2, "gamma": 0.14, "omega": 0.005, "C[age, age]": contacts(groups)},
        states={"S[age]": 999, "E[age]": 0, "I[age]": 1, "R[age]": 0},
        definitions={"new[age]": "beta * S[age] * sum(C[age, b] * I[b] / (S[b] + E[b] + I[b] + R[b]) for b in age)"},
        equations={
            "S": "omega * R - new",
            "E": "new - sigma * E",
            "I": "sigma * E - gamma * I",
            "R": "gamma * I - omega * R",
        },
    )


def ring(count):
    """SEIR patches, each with contact to its two neighbours through a sparse matrix."""
    mixing = scipy.sparse.diags_array(
        [0.1, 0.1, 1.0, 0.1, 0.1], offsets=[1 - count, -1, 0, 1, count - 1], shape=(count, count)
    )
    return odesweep.Model(
        dimensions={"patch": count},
        parameters={"beta": 0.3, "M[patch, patch]": mixing},
        states={"S[patch]": 999, "E[patch]": 0, "I[patch]": "1 + mod(patch, 5)", "R[patch]": 0},
        definitions={
            "new[patch]": "beta * S[patch] * sum(M[patch, b] * I[b] / (S[b] + E[b] + I[b] + R[b]) for b in patch)"
        },
        equations={"S": "-new", "E": "new - 0.2 * E", "I": "0.2 * E - 0.1 * I", "R": "0.1 * I"},
    )


_CONTACTS = contacts(50)


def _ages(t, y, p, m):
    S, E, I, R = y.reshape(4, -1)
    new = p["beta"] * S * (_CONTACTS @ (I / (S + E + I + R)))
    waning, onset, recovery = p["omega"] * R, p["sigma"] * E, p["gamma"] * I
    return m.concatenate([waning - new, new - onset, onset - recovery, recovery - waning])


_vertical_model = odesweep.load_model("malaria-vertical")
VERTICAL = Workload("malaria-vertical", _vertical_model, _vertical, tuple(_vertical_model.parameters)[:13], 0.5, 365)
SEASONAL = Workload(
    "malaria-seasonal",
    odesweep.load_model("malaria-seasonal"),
    _seasonal,
    ("beta_h", "beta_v", "gamma", "m", "psi_0", "nu_L", "mu_L", "K", "eta", "T_amplitude"),
    0.5,
    5 * 365,
)
SEIRS = Workload(
    "SEIRS, ten years",
    odesweep.Model(
        parameters={"beta": 5e-7, "sigma": 0.3, "gamma": 0.14, "omega": 1 / 180},
        states={"S": 999_000, "E": 0, "I": 1000, "R": 0},
        equations={
            "S": "omega * R - beta * S * I",
            "E": "beta * S * I - sigma * E",
            "I": "sigma * E - gamma * I",
            "R": "gamma * I - omega * R",
        },
    ),
    _seirs,
    ("beta", "sigma", "gamma", "omega"),
    0.3,
    3650,
)
# In the manner of Chitnis et al. (2008), at high transmission. The values are not checked against the paper.
_chitnis_model = odesweep.Model(
    parameters={
        "Lambda_h": 0.033,
        "psi_h": 1.1e-4,
        "psi_v": 0.13,
        "sigma_v": 0.5,
        "sigma_h": 19,
        "beta_hv": 0.022,
        "beta_vh": 0.48,
        "beta_vr": 0.048,
        "nu_h": 0.1,
        "nu_v": 0.091,
        "gamma_h": 0.0035,
        "delta_h": 9e-5,
        "rho_h": 5.5e-4,
        "mu_1h": 1.6e-5,
        "mu_2h": 3e-7,
        "mu_1v": 0.033,
        "mu_2v": 2e-5,
    },
    states={"S_h": 500, "E_h": 10, "I_h": 30, "R_h": 0, "S_v": 4000, "E_v": 100, "I_v": 50},
    definitions={
        "N_h": "S_h + E_h + I_h + R_h",
        "N_v": "S_v + E_v + I_v",
        "bites": "sigma_v * sigma_h / (sigma_v * N_v + sigma_h * N_h)",
        "new_h": "beta_hv * bites * I_v * S_h",
        "new_v": "bites * (beta_vh * I_h + beta_vr * R_h) * S_v",
        "f_h": "mu_1h + mu_2h * N_h",
        "f_v": "mu_1v + mu_2v * N_v",
    },
    equations={
        "S_h": "Lambda_h + psi_h * N_h + rho_h * R_h - new_h - f_h * S_h",
        "E_h": "new_h - (nu_h + f_h) * E_h",
        "I_h": "nu_h * E_h - (gamma_h + delta_h + f_h) * I_h",
        "R_h": "gamma_h * I_h - (rho_h + f_h) * R_h",
        "S_v": "psi_v * N_v - new_v - f_v * S_v",
        "E_v": "new_v - (nu_v + f_v) * E_v",
        "I_v": "nu_v * E_v - f_v * I_v",
    },
)
CHITNIS = Workload("Chitnis, two years", _chitnis_model, _chitnis, tuple(_chitnis_model.parameters), 0.3, 730)
CHITNIS_LONG = replace(CHITNIS, name="Chitnis, ten years", end=3650)
LORENZ = Workload(
    "Lorenz",
    odesweep.Model(
        parameters={"sigma": 10, "rho": 28, "beta": 8 / 3},
        states={"x": 1, "y": 1, "z": 1},
        equations={"x": "sigma * (y - x)", "y": "x * (rho - z) - y", "z": "x * y - beta * z"},
    ),
    _lorenz,
    ("sigma", "rho", "beta"),
    0.1,
    5,
)
ROBERTSON = Workload(
    "Robertson",
    odesweep.Model(
        parameters={"k1": 0.04, "k2": 3e7, "k3": 1e4},
        states={"a": 1, "b": 0, "c": 0},
        equations={"a": "k3 * b * c - k1 * a", "b": "k1 * a - k2 * b^2 - k3 * b * c", "c": "k2 * b^2"},
    ),
    _robertson,
    ("k1", "k2", "k3"),
    0.5,
    1e5,
    floor=1e-8,
)
AGES = Workload("200 states", age_structured(50), _ages, ("beta", "sigma", "gamma", "omega"), 0.3, 365)
