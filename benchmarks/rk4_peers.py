"""malaria-vertical under RK4 as a modeller would write it in Numba, with the peak and integral of I_h.

Both loops do less than odesweep: they check no error, and take the peak at the steps only.
"""

import numpy as np
from numba import njit, prange

PARAMETERS = {
    "Lambda_h": 0.01, "Lambda_v": 0.018, "phi": 0.3, "beta_h": 0.7, "beta_v": 0.2, "mu_h": 0.00102, "mu_v": 0.0039,
    "alpha_1": 0.1, "alpha_2": 0.055, "psi": 0.0091, "rho": 0.009, "delta": 0.00297, "w": 0.00136,
}  # fmt: skip
END = 365


@njit(cache=True)
def _rates(y, p):
    Lambda_h, Lambda_v, phi, beta_h, beta_v, mu_h, mu_v, alpha_1, alpha_2, psi, rho, delta, w = p
    S_h, E_h, I_h, R_h, S_v, E_v, I_v, _ = y
    new_h = beta_h * phi * I_v * S_h / (S_h + E_h + I_h + R_h)
    new_v = beta_v * phi * I_h * S_v / (S_v + E_v + I_v)
    return np.array(
        [
            Lambda_h + w * R_h - new_h - mu_h * S_h,
            new_h - (alpha_1 + mu_h) * E_h,
            psi / 2 * I_h + alpha_1 * E_h - (delta + rho + mu_h) * I_h,
            delta * I_h - (w + mu_h) * R_h,
            Lambda_v - new_v - mu_v * S_v,
            new_v - (alpha_2 + mu_v) * E_v,
            alpha_2 * E_v - mu_v * I_v,
            I_h,
        ]
    )


@njit(cache=True)
def _one_draw(p, steps):
    h = END / steps
    y = np.array([1000.0, 20, 10, 0, 500, 10, 5, 0])
    peak = y[2]
    for _ in range(steps):
        k1 = _rates(y, p)
        k2 = _rates(y + h / 2 * k1, p)
        k3 = _rates(y + h / 2 * k2, p)
        k4 = _rates(y + h * k3, p)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        peak = max(peak, y[2])
    return peak, y[7]


@njit(cache=True)
def array_a_stage(draws, steps):
    out = np.empty((len(draws), 2))
    for i in range(len(draws)):
        out[i, 0], out[i, 1] = _one_draw(draws[i], steps)
    return out


# The scalar loop gets every advantage short of SIMD: inlining, fused multiply-add, no check for division by zero.
_fast = njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


@_fast
def _scalar_rates(y, p):
    Lambda_h, Lambda_v, phi, beta_h, beta_v, mu_h, mu_v, alpha_1, alpha_2, psi, rho, delta, w = p
    S_h, E_h, I_h, R_h, S_v, E_v, I_v, _ = y
    new_h = beta_h * phi * I_v * S_h / (S_h + E_h + I_h + R_h)
    new_v = beta_v * phi * I_h * S_v / (S_v + E_v + I_v)
    return (
        Lambda_h + w * R_h - mu_h * S_h - new_h,
        new_h - (alpha_1 + mu_h) * E_h,
        alpha_1 * E_h + (psi / 2 - delta - rho - mu_h) * I_h,
        delta * I_h - (w + mu_h) * R_h,
        Lambda_v - mu_v * S_v - new_v,
        new_v - (alpha_2 + mu_v) * E_v,
        alpha_2 * E_v - mu_v * I_v,
        I_h,
    )


@_fast
def _plus(y, h, k):
    return (
        y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3],
        y[4] + h * k[4], y[5] + h * k[5], y[6] + h * k[6], y[7] + h * k[7],
    )  # fmt: skip


def _scalar(draws, steps):
    h = END / steps
    out = np.empty((len(draws), 2))
    for i in prange(len(draws)):
        d = draws[i]
        p = d[0], d[1], d[2], d[3], d[4], d[5], d[6], d[7], d[8], d[9], d[10], d[11], d[12]
        y = 1000.0, 20.0, 10.0, 0.0, 500.0, 10.0, 5.0, 0.0
        peak = y[2]
        for _ in range(steps):
            k1 = _scalar_rates(y, p)
            k2 = _scalar_rates(_plus(y, h / 2, k1), p)
            k3 = _scalar_rates(_plus(y, h / 2, k2), p)
            k4 = _scalar_rates(_plus(y, h, k3), p)
            y = _plus(y, h / 6, _plus(_plus(_plus(k1, 2.0, k2), 2.0, k3), 1.0, k4))
            peak = max(peak, y[2])
        out[i, 0], out[i, 1] = peak, y[7]
    return out


scalar = _fast(_scalar)
scalar_parallel = njit(fastmath={"contract"}, error_model="numpy", parallel=True, cache=True)(_scalar)


def steps_within(error, draws):
    """The fewest steps, to 3 %, at which the worst relative error in the burden is no larger."""
    true = scalar(draws, 16 * END)[:, 1]
    for steps in np.geomspace(73, 8 * END, 120).astype(int):
        if np.abs(scalar(draws[:500], steps)[:, 1] / true[:500] - 1).max() > error:
            continue
        if np.abs(scalar(draws, steps)[:, 1] / true - 1).max() <= error:
            return int(steps)
    raise SystemExit("no count of steps reaches the same error")
