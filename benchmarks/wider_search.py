"""How often a wider error model's optimum is found, against a dense search from many starts.

    python benchmarks/wider_search.py [panels, by default 1000]

The panels are small, since that is where likelihoods have several peaks.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import arpanel as ap

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from dense_wider import draw_case

STARTS = 12


def draw(seed):
    rng = np.random.default_rng([seed, 1])
    return draw_case(seed, rng.integers(8, 17), rng.integers(5, 10), rng.choice([0, 0.15]))[0]


def coefficients(partials):
    out = partials.copy()
    for k in range(1, out.shape[1]):
        out[:, :k] = out[:, :k] - partials[:, k, None] * out[:, k - 1 :: -1]
    return out


def autocovariances(ar, ma, lags):
    """For a batch of processes, from the stationary covariance of the companion form."""
    r = max(ar.shape[1], ma.shape[1] + 1)
    f, g = np.tile(np.eye(r, k=1), (len(ar), 1, 1)), np.tile(np.eye(1, r), (len(ar), 1))
    f[:, : ar.shape[1], 0], g[:, 1 : 1 + ma.shape[1]] = ar, ma
    system = np.eye(r * r) - np.einsum("bij,bkl->bikjl", f, f).reshape(-1, r * r, r * r)
    right = (g[:, :, None] * g[:, None]).reshape(-1, r * r, 1)
    column, out = np.linalg.solve(system, right).reshape(-1, r, r)[:, :, :1], []
    for _ in range(lags + 1):
        out.append(column[:, 0, 0])
        column = f @ column
    return np.stack(out, axis=1)


class DenseDeviance:
    """For a batch of parameter vectors. Entities are padded to one length with rows of nothing."""

    def __init__(self, case):
        self.case, k = case, case.keywords
        groups = case.entities()
        size = max(map(len, groups))

        def stacked(of):
            parts = [np.asarray(of(g), float) for g in groups]
            return np.array(
                [np.pad(p, [(0, size - len(p))] + [(0, 0)] * (p.ndim - 1)) for p in parts]
            )

        self.present, self.time = stacked(lambda g: np.ones(len(g))), stacked(lambda g: g.t)
        self.lags = np.abs(self.time[:, :, None] - self.time[:, None])
        self.z = stacked(lambda g: np.column_stack([np.ones(len(g)), *case.design(g), g.y]))
        self.slopes = stacked(case.slopes)
        self.offset = stacked(lambda g: -np.log(g.w) / 2 * ("weights" in k))
        text = k.get("variance", "")
        chosen = [0, 1] * ("grade" in text) + [2] * ("size" in text)
        self.v = stacked(lambda g: np.c_[g.grade == "b", g.grade == "c", np.log(g["size"]) - 2])
        self.v = self.v[:, :, chosen]
        self.arm = np.array([g.arm.iloc[0] == "treated" for g in groups], int) * ("rho_by" in k)
        n = self.slopes.shape[2]
        self.cells = np.diag_indices(n) if "diagonal" in k.values() else np.tril_indices(n)
        ar = 2 if "rho_by" in k else k.get("ar", 1)
        self.sizes = [ar, k.get("ma", 0), int("nugget" in k), len(chosen), len(self.cells[0])]

    def __call__(self, x):
        k, (entities, size) = self.case.keywords, self.present.shape
        ar, ma, nugget, delta, cells = np.split(x, np.cumsum(self.sizes)[:-1], axis=1)
        if (k.get("ar", 1), k.get("ma", 0)) == (1, 0):
            rho = np.tanh(ar)[:, self.arm, None, None]
            rho = (1 + rho) / 2 if k["time_step"] == "continuous" else rho
            v = rho**self.lags / (1 - rho**2)
        else:
            gamma = autocovariances(
                coefficients(np.tanh(ar)), -coefficients(np.sin(ma)), int(self.lags.max())
            )
            v = gamma[:, self.lags.astype(int)]
        v = v + (np.sinh(nugget) ** 2).sum(axis=1)[:, None, None, None] * np.eye(size)
        s = np.exp(self.offset + np.einsum("itj,bj->bit", self.v, delta)) * self.present
        root = np.zeros((len(x), 1, *self.slopes.shape[2:] * 2))
        root[:, 0, self.cells[0], self.cells[1]] = np.sinh(cells)
        w = self.slopes @ root
        v = s[..., None] * v * s[:, :, None] + w @ w.swapaxes(2, 3)
        factor = np.linalg.cholesky(v + (1 - self.present[:, :, None]) * np.eye(size))
        log_det = 2 * np.log(np.diagonal(factor, axis1=2, axis2=3)).sum(axis=(1, 2))
        white = np.linalg.solve(factor, self.z[None])
        c, white, f = white[..., :1], white[..., 1:], self.present.sum()
        if self.case.effects == "fixed":
            q = (c**2).sum(axis=2, keepdims=True)
            white = white - c * (c * white).sum(axis=2, keepdims=True) / q
            log_det, f = log_det + np.log(q).sum(axis=(1, 2, 3)), f - entities
        r = np.linalg.qr(white.reshape(len(x), entities * size, -1), mode="r")
        logs = 2 * np.log(np.abs(np.diagonal(r, axis1=1, axis2=2)))
        if k["method"] == "reml":
            log_det, f = log_det + logs[:, :-1].sum(axis=1), f - (logs.shape[1] - 1)
        return log_det + f * (logs[:, -1] + np.log(2 * np.pi / f) + 1)


def dense_optimum(seed):
    """The highest log-likelihood, within bounds past which dense matrices lose their digits."""
    deviance, rng = DenseDeviance(draw(seed)), np.random.default_rng(seed)
    size = sum(deviance.sizes)
    if size == 0:
        return -deviance(np.empty((1, 0)))[0] / 2
    steps = np.vstack([np.zeros(size), 1e-7 * np.eye(size)])
    limits = np.repeat([4.5, 10, 7, 4, 7], deviance.sizes)

    def with_gradient(x):
        values = deviance(x + steps)
        return values[0], (values[1:] - values[0]) / 1e-7

    best = np.inf
    for start in rng.uniform(-1.5, 1.5, (STARTS, size)):
        try:
            bounds = np.c_[-limits, limits]
            found = minimize(with_gradient, start, jac=True, bounds=bounds, options={"ftol": 1e-11})
        except np.linalg.LinAlgError:
            continue
        best = min(best, found.fun)
    return -best / 2


def ours(seed):
    """The fit, or the error that refused it."""
    case = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ap.ArpanelWarning)
        try:
            return ap.fit(case.formula, case.data, "id", "t", **case.keywords)
        except ap.ArpanelError as error:
            return error


def main(panels):
    counts = dict.fromkeys(["no worse", "better by over 0.001", "worse", "refused"], 0)
    for seed in range(panels):
        if isinstance(res := ours(seed), Exception):
            counts["refused"] += 1
            print(f"{seed}: {res}")
            continue
        lead = res.loglik - dense_optimum(seed)
        counts["no worse" if lead > -1e-6 else "worse"] += 1
        counts["better by over 0.001"] += lead > 1e-3
        if lead <= -1e-6:
            print(f"{seed}: {lead:.2g} {draw(seed).keywords}")
    print(counts)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
