"""Naive float64 references in NumPy and SciPy. They share no code with jaxfilter."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import expm


def discretise(F, G, dt, offset=0.0):
    """A, b and Q of dx = (F x + offset) dt + dW, by Van Loan's method on short steps."""
    F, G = np.atleast_2d(F).astype(float), np.atleast_2d(G).astype(float)
    n = len(F)
    halvings = int(max(np.ceil(np.log2(max(np.abs(F).sum() * dt, 1e-9))), 0))
    h = dt / 2**halvings
    block = expm(np.block([[-F, G], [np.zeros((n, n)), F.T]]) * h)
    A = block[n:, n:].T
    Q = A @ block[:n, n:]
    column = np.broadcast_to(offset, (n,)).reshape(n, 1)
    b = expm(np.block([[F, column], [np.zeros((1, n + 1))]]) * h)[:n, n]
    for _ in range(halvings):
        A, b, Q = A @ A, A @ b + b, A @ Q @ A.T + Q
    return A, b, Q


def affine_steps(F, G, times, t0=None, offset=0.0):
    gaps = np.diff(np.asarray(times, float), prepend=times[0] if t0 is None else t0)
    return [discretise(F, G, gap, offset) for gap in gaps]


def kalman(mean, cov, steps, H, R, ys):
    """The Kalman filter and RTS smoother. `steps[k]` is the (A, b, Q) before row k of `ys`."""
    m, P, H, R = np.atleast_1d(mean) * 1.0, *(np.atleast_2d(a) * 1.0 for a in (cov, H, R))
    ys = np.asarray(ys, float).reshape(len(ys), -1)
    predicted, filtered, terms = [], [], []
    for (A, b, Q), y in zip(steps, ys, strict=True):
        m, P = A @ m + b, A @ P @ A.T + Q
        predicted.append((m, P))
        seen = ~np.isnan(y)
        C, noise = H[seen], R[np.ix_(seen, seen)]
        S, r = C @ P @ C.T + noise, y[seen] - C @ m
        K = P @ C.T @ np.linalg.inv(S)
        rest = np.eye(len(m)) - K @ C
        m, P = m + K @ r, rest @ P @ rest.T + K @ noise @ K.T
        terms.append(-0.5 * (r @ np.linalg.solve(S, r) + np.linalg.slogdet(2 * np.pi * S)[1]))
        filtered.append((m, P))
    smoothed, lagged = [filtered[-1]], []
    for k in range(len(ys) - 2, -1, -1):
        (m, P), (m1, P1), (ms, Ps) = filtered[k], predicted[k + 1], smoothed[0]
        gain = P @ steps[k + 1][0].T @ np.linalg.pinv(P1, hermitian=True)
        smoothed.insert(0, (m + gain @ (ms - m1), P + gain @ (Ps - P1) @ gain.T))
        lagged.insert(0, gain @ Ps)
    result = moments(filtered, log_likelihoods=np.array(terms), log_likelihood=sum(terms))
    result.smoothed = moments(smoothed, lagged=np.array(lagged))  # lagged[k] = Cov(x_k, x_k+1)
    return result


def moments(pairs, **more):
    means, covs = zip(*pairs, strict=True)
    return SimpleNamespace(mean=np.array(means), cov=np.array(covs), **more)


def benes(m, P, times, R, ys, t0=None):
    """The filter for dx = tanh x dt + dW and y = x + N(0, R), from cosh(x) N(x; m, P).

    The posterior keeps that form, with m and P from the Kalman filter of a Brownian motion.
    """
    free = kalman(m, P, affine_steps(0.0, 1.0, times, t0), 1.0, R, ys)
    means, variances = free.mean[:, 0], free.cov[:, 0, 0]
    elapsed = times[-1] - (times[0] if t0 is None else t0)
    mass = np.logaddexp(means[-1], -means[-1]) + variances[-1] / 2 - np.logaddexp(m, -m) - P / 2
    slope = np.tanh(means)
    return SimpleNamespace(
        mean=(means + variances * slope)[:, None],
        cov=(variances + variances**2 * (1 - slope**2))[:, None, None],
        log_likelihood=free.log_likelihood + mass - elapsed / 2,
    )


def benes_prior(m, P):
    """cosh(x) N(x; m, P) as the weights, means and variance of a mixture."""
    return np.array([1 + np.tanh(m), 1 - np.tanh(m)]) / 2, np.array([m + P, m - P]), P


def standard_errors(result, reference):
    """The errors of the means, in posterior deviations of the reference. Shape (T, n)."""
    deviation = np.sqrt(np.diagonal(reference.cov, axis1=1, axis2=2))
    error = np.asarray(result.mean, float) - reference.mean
    known = deviation < 1e-19  # its variance is zero in float32
    return np.abs(error) / np.where(known, 1.0, deviation)


def rms_error(result, reference):
    return float(np.sqrt(np.mean(standard_errors(result, reference) ** 2)))


def cov_error(result, reference):
    """The largest error of a covariance entry, relative to the product of the deviations."""
    deviation = np.sqrt(np.diagonal(reference.cov, axis1=1, axis2=2))
    deviation = np.where(deviation == 0, 1.0, deviation)
    error = np.asarray(result.cov, float) - reference.cov
    return float(np.abs(error / deviation[:, :, None] / deviation[:, None, :]).max())


def simulate_linear(rng, mean, cov, steps, H, R):
    x = rng.multivariate_normal(np.atleast_1d(mean), np.atleast_2d(cov))
    H, R, ys = np.atleast_2d(H), np.atleast_2d(R), []
    for A, b, Q in steps:
        x = rng.multivariate_normal(A @ x + b, Q, check_valid="ignore")
        ys.append(rng.multivariate_normal(H @ x, R))
    return np.array(ys)


def normal(x, mean, variance):
    return np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)


def on_grid(x, prior, moves, likelihoods):
    """The filter and smoother of one state on the nodes x. `moves[i, j]` goes from i to j."""
    p, moves, rows, total = prior / prior.sum(), moves / moves.sum(1, keepdims=True), [], 0.0
    for likelihood in likelihoods:
        p = p * likelihood
        total += np.log(p.sum())
        rows.append(p / p.sum())
        p = rows[-1] @ moves
    back = list(rows)
    for k in reversed(range(len(rows) - 1)):
        back[k] = rows[k] * (moves @ (back[k + 1] / np.maximum(rows[k] @ moves, 1e-250)))
    pairs = lambda masses: [([p @ x], [[p @ (x - p @ x) ** 2]]) for p in masses]  # noqa: E731
    return moments(pairs(rows), log_likelihood=total, smoothed=moments(pairs(back)))
