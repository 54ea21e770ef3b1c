"""The model from dense T x T matrices, sharing no code or algebra with the library."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sl


@dataclass
class Data:
    y: np.ndarray
    X: np.ndarray
    entity: np.ndarray
    time: np.ndarray

    @property
    def keys(self):
        return {"entity": self.entity, "time": self.time, "time_step": 1}

    def groups(self):
        """Each entity's rows, in time order."""
        for label in np.unique(self.entity):
            rows = np.flatnonzero(self.entity == label)
            yield rows[np.argsort(self.time[rows])]

    def take(self, rows):
        return Data(self.y[rows], self.X[rows], self.entity[rows], self.time[rows])

    def dummies(self):
        return (self.entity[:, None] == np.unique(self.entity)).astype(float)

    def first_rows(self):
        return np.array([rows[0] for rows in self.groups()])


def simulate(seed, entities=12, periods=8, k=3, rho=0.5, ratio=1.0, missing=0.0, constant=True):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((entities, periods))
    u[:, 0] /= np.sqrt(1 - rho**2)
    for t in range(1, periods):
        u[:, t] += rho * u[:, t - 1]
    u += np.sqrt(ratio) * rng.standard_normal((entities, 1))
    entity, time = np.divmod(np.arange(entities * periods), periods)
    X = rng.standard_normal((len(time), k)) + rng.standard_normal((entities, k))[entity]
    if constant:
        X[:, 0] = 1
    data = Data(X.sum(axis=1) + u.ravel(), X, entity, time)
    return data.take(rng.random(len(time)) >= missing)


def covariance(times, rho, ratio):
    """Of one entity's errors, over var(eps)."""
    return rho ** np.abs(np.subtract.outer(times, times)) / (1 - rho**2) + ratio


def whitener(times, rho, ratio, drop=False):
    """P of one entity: the inverse Cholesky factor, then the symmetric root for the effect."""
    R = np.linalg.inv(np.linalg.cholesky(covariance(times, rho, 0)))[int(drop) :]
    c = R.sum(axis=1, keepdims=True)
    if len(R) == 0:
        return R
    if np.isinf(ratio):
        return R - c @ np.linalg.pinv(c) @ R
    values, vectors = np.linalg.eigh(np.eye(len(R)) + ratio * c @ c.T)
    return vectors / np.sqrt(values) @ vectors.T @ R


def transform(data, Z, rho, ratio, drop=False):
    out = np.full(Z.shape, np.nan)
    for rows in data.groups():
        out[rows[int(drop) :]] = whitener(data.time[rows], rho, ratio, drop) @ Z[rows]
    return out


def hat(X):
    norms = np.linalg.norm(X, axis=0)
    if not norms.any():
        return np.zeros(len(X))
    return (sl.orth(X[:, norms > 0] / norms[norms > 0], rcond=1e-11) ** 2).sum(axis=1)


def leverage(data, X, rho, ratio, kind):
    """With an infinite ratio, of the regression with dummies."""
    if np.isinf(ratio):
        X, ratio = np.column_stack([X, data.dummies()]), 0
    whitened = transform(data, X, rho, ratio)
    if kind == "pooled":
        return hat(whitened)
    out = np.empty(len(X))
    for rows in data.groups():
        out[rows] = hat(whitened[rows])
    return out


def least_squares(X, y):
    """Coefficients, (X'X)^-1 and residuals, by QR."""
    Q, R = np.linalg.qr(X)
    inverse = sl.solve_triangular(R, np.eye(len(R)))
    b = inverse @ (Q.T @ y)
    return b, inverse @ inverse.T, y - X @ b


def gls(data, rho, ratio, drop=False):
    Z = transform(data, np.column_stack([data.X, data.y]), rho, ratio, drop)
    Z = Z[~np.isnan(Z[:, -1])]
    return least_squares(Z[:, :-1], Z[:, -1])


def loglik(data, rho, ratio, reml):
    """Profiled over the coefficients and var(eps). Fixed effects enter as dummies, by REML."""
    X = data.X
    if np.isinf(ratio):
        X, ratio = np.column_stack([X, data.dummies()]), 0
    Z = transform(data, np.column_stack([X, data.y]), rho, ratio)
    _, inverse, resid = least_squares(Z[:, :-1], Z[:, -1])
    f = len(Z) - reml * X.shape[1]
    log_det = sum(np.linalg.slogdet(covariance(data.time[r], rho, ratio))[1] for r in data.groups())
    log_det -= reml * np.linalg.slogdet(inverse)[1]
    return -(f * (np.log(2 * np.pi * (resid @ resid) / f) + 1) + log_det) / 2
