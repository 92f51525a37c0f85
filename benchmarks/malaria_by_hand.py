"""The catalog's `malaria-age` as a skilled user of Numba would write it: plain loops under Dormand and Prince's pair.

Constants are computed once a draw, nothing is allocated in a step, and fastmath is on.
"""

import numba
import numpy as np
from scipy.integrate import RK45

WIDTHS = np.array([0.5, 0.5, 1, 1, 2, 2, 3, 5, 5, 10, 10, 20, 20])
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
AGES, GROUPS, STAGES = 13, 5, 10
CELLS = AGES * GROUPS
STATES = 8 * CELLS + STAGES + 2
A, B, ERROR = np.array(RK45.A), np.array(RK45.B), np.array(RK45.E)

compiled = numba.njit(fastmath=True, error_model="numpy", boundscheck=False)


@compiled
def prepare(p, y, exposure, arriving, leaving):
    seed, eta, rho, a0, s2 = p[4], p[8], p[9], p[10], p[11]
    y[:] = 0
    share, ageing, years, mean = 0.0, 0.0, 0.0, 0.0
    for i in range(AGES):
        before, ageing = ageing, (i < AGES - 1) / (365 * WIDTHS[i])
        share = (eta * (i == 0) + before * share) / (ageing + eta)
        middle, years = years + WIDTHS[i] / 2, years + WIDTHS[i]
        for j in range(GROUPS):
            c, zeta = i * GROUPS + j, np.exp(np.sqrt(s2) * NODES[j] - s2 / 2)
            exposure[c], arriving[c], leaving[c] = zeta * (1 - rho * np.exp(-middle / a0)), before, ageing + eta
            mean += exposure[c] * share * WEIGHTS[j]
            y[c], y[3 * CELLS + c] = (1 - seed) * share * WEIGHTS[j], seed * share * WEIGHTS[j]
            y[6 * CELLS + c] = y[7 * CELLS + c] = middle * zeta
    exposure /= mean
    y[8 * CELLS] = 1


@compiled
def rates(y, p, exposure, arriving, leaving, f):
    m, ft, cA, rP, _, a, mu, eip, eta, _, _, _, rT, rD, rA, rU, cT, cD, cU = p[:19]
    b0, b1, IB0, kB, uB, dB, phi0, phi1, IC0, kC, uC, dC = p[19:]
    n, v = CELLS, 8 * CELLS
    eir, infectious = m * a * y[STATES - 1], 0.0
    for c in range(n):
        S, T, D, A_, U, P = y[c], y[n + c], y[2 * n + c], y[3 * n + c], y[4 * n + c], y[5 * n + c]
        IB, IC, bites, out = y[6 * n + c], y[7 * n + c], exposure[c] * eir, leaving[c]
        # This is faster than a power.
        force = bites * b0 * (b1 + (1 - b1) / (1 + np.exp(kB * np.log(IB / IB0))))
        phi = phi0 * (phi1 + (1 - phi1) / (1 + np.exp(kC * np.log(IC / IC0))))
        infections = force * (S + A_ + U)
        cases = phi * infections
        infectious += exposure[c] * (cT * T + cD * D + cA * A_ + cU * U)
        f[c] = rP * P + rU * U - (force + out) * S
        f[n + c] = ft * cases - (rT + out) * T
        f[2 * n + c] = (1 - ft) * cases - (rD + out) * D
        f[3 * n + c] = infections - cases + rD * D - (force + rA + out) * A_
        f[4 * n + c] = rA * A_ - (force + rU + out) * U
        f[5 * n + c] = rT * T - (rP + out) * P
        f[6 * n + c] = bites / (1 + uB * bites) - (1 / dB + out) * IB
        f[7 * n + c] = force / (1 + uC * force) - (1 / dC + out) * IC
    for j in range(GROUPS):
        f[j] += eta * WEIGHTS[j]
    for kind in range(8):
        inflow = arriving if kind < 6 else leaving
        for c in range(GROUPS, n):
            f[kind * n + c] += inflow[c] * y[kind * n + c - GROUPS]
    k, new = STAGES / eip, a * infectious * y[v]
    f[v] = mu - new - mu * y[v]
    for s in range(1, STAGES + 1):
        f[v + s], new = new - (k + mu) * y[v + s], k * y[v + s]
    f[STATES - 1] = new - mu * y[STATES - 1]


@compiled
def solve(draws, end, rtol, atol):
    """The final states of each row of parameters, which are in the order of the model file."""
    result, k, point = np.empty((len(draws), STATES)), np.empty((7, STATES)), np.empty(STATES)
    exposure, arriving, leaving = np.empty(CELLS), np.empty(CELLS), np.empty(CELLS)
    for d in range(len(draws)):
        p, y, t, h, before = draws[d], result[d], 0.0, 0.01, 1e-4
        prepare(p, y, exposure, arriving, leaving)
        rates(y, p, exposure, arriving, leaving, k[0])
        while t < end:
            h = min(h, end - t)
            for stage in range(1, 7):
                for i in range(STATES):
                    point[i] = y[i]
                for j in range(stage):
                    weight = h * (A[stage, j] if stage < 6 else B[j])
                    for i in range(STATES):
                        point[i] += weight * k[j, i]
                rates(point, p, exposure, arriving, leaving, k[stage])
            total = 0.0
            for i in range(STATES):
                error = 0.0
                for j in range(7):
                    error += ERROR[j] * k[j, i]
                total += (h * error / (atol + rtol * max(abs(y[i]), abs(point[i])))) ** 2
            error = max(np.sqrt(total / STATES), 1e-10)
            if error <= 1:
                for i in range(STATES):
                    y[i], k[0, i] = point[i], k[6, i]
                # Hairer's stabilised control, which keeps a step at the limit of stability from being rejected.
                t, h, before = t + h, h * min(10.0, 0.9 * error**-0.17 * before**0.04), max(error, 1e-4)
            else:
                h *= max(0.2, 0.9 * error**-0.17)
    return result
