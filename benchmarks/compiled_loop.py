"""A Numba loop written for one case, with no safeguards: Lotka-Volterra, 64 complete pairs at unit gaps."""

import diffrax
import numba
import numpy as np
from common import NOISE
from common import PAIRS as N

SUBSTEPS, PHI = 3, NOISE["phi"]
TSIT5 = np.array([np.pad(row, (0, 6 - len(row))) for row in diffrax.Tsit5.tableau.a_lower])


@numba.njit(fastmath=True)
def path_and_sensitivities(theta, out):
    """Columns 0 and 8: log prey and predator. Columns 1-6 and 9-14: their derivatives in theta."""
    growth, attack, gain, death, prey0, predator0 = np.exp(theta)
    state, trial, slopes = np.zeros(16), np.zeros(16), np.zeros((6, 16))
    state[0], state[8], state[5], state[14] = prey0, predator0, 1.0, 1.0
    for i in range(N):
        out[i] = state
        out[i, 0], out[i, 8] = np.log(state[0]), np.log(state[8])
        for _ in range(SUBSTEPS if i < N - 1 else 0):
            for q in range(16):
                trial[q] = state[q]
            for s in range(6):
                loss, food = attack * trial[8], gain * trial[0]
                for q in range(8):
                    slopes[s, q] = -loss * trial[8 + q]
                    slopes[s, 8 + q] = food * trial[q]
                slopes[s, 0] = trial[0] * (growth - loss)
                slopes[s, 8] = trial[8] * (food - death)
                slopes[s, 1] += growth
                slopes[s, 2] -= loss
                slopes[s, 11] += food
                slopes[s, 12] -= death
                for q in range(16):
                    trial[q] = state[q]
                for r in range(s + 1):
                    weight = TSIT5[s, r] / SUBSTEPS
                    for q in range(16):
                        trial[q] += weight * slopes[r, q]
            for q in range(16):
                state[q] = trial[q]


@numba.njit(fastmath=True)
def best_noise(u, v, phi):
    """The noise parameters that best explain residuals u, v, and the log-likelihood there."""
    own, cross = np.zeros(3), np.zeros(3)  # all points, neighbours, inner points
    for i in range(N):
        for k in range(0, 3 if 0 < i < N - 1 else 1, 2):
            own[k] += u[i] ** 2 + v[i] ** 2
            cross[k] += 2 * u[i] * v[i]
        if i:
            own[1] += u[i] * u[i - 1] + v[i] * v[i - 1]
            cross[1] += u[i] * v[i - 1] + v[i] * u[i - 1]
    for sweep in range(7):
        total = own[0] - 2 * phi * own[1] + phi**2 * own[2]
        rho = (cross[0] - 2 * phi * cross[1] + phi**2 * cross[2]) / total
        if sweep < 6:
            penalty = total * (1 - rho**2) / (N * (1 - phi**2))
            phi = (own[1] - rho * cross[1]) / (own[2] - rho * cross[2] + penalty)
    variance = total / (1 - phi**2) / (2 * N)
    determinant = (N - 1) * np.log(1 - phi**2) + N / 2 * np.log(1 - rho**2)
    return phi, rho, -N * (np.log(2 * np.pi * variance) + 1) - determinant


@numba.njit(fastmath=True)
def compiled_refit(series, start):
    maxima, rows, white = np.zeros(len(series)), np.zeros((N, 16)), np.zeros((2 * N, 7))
    for r in range(len(series)):
        theta, phi, previous = start.copy(), PHI, -1e99
        for _ in range(40):
            path_and_sensitivities(theta, rows)
            for i in range(N):
                rows[i, 0] = series[r, i, 0] - rows[i, 0]
                rows[i, 8] = series[r, i, 1] - rows[i, 8]
            phi, rho, maxima[r] = best_noise(rows[:, 0], rows[:, 8], phi)
            if abs(maxima[r] - previous) < 1e-5:
                break
            previous = maxima[r]
            in_time, across = 1 / np.sqrt(1 - phi**2), 1 / np.sqrt(1 - rho**2)
            for i in range(N):
                for q in range(7):
                    u, v = rows[i, q], rows[i, 8 + q]
                    if i:
                        u = (u - phi * rows[i - 1, q]) * in_time
                        v = (v - phi * rows[i - 1, 8 + q]) * in_time
                    white[i, q], white[N + i, q] = u, (v - rho * u) * across
            gram = white.T @ white
            theta += np.linalg.solve(gram[1:, 1:].copy(), gram[1:, 0].copy())
    return maxima
