"""Bias, coverage, test size and the cost of dropping first observations, by simulation.

python benchmarks/monte_carlo.py [replications]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import arpanel as ap
from panels import errors

N, RHO, RATIO = 100, 0.6, 1.0


def draw(rng, periods, rho=RHO, ratio=RATIO):
    """y = 1 + x + trend + u, where x varies both between and within entities."""
    entity, time = np.divmod(np.arange(N * periods), periods)
    x = rng.standard_normal(N)[entity] + errors(rng, N, periods, 0.5, 0)
    X = np.column_stack([np.ones(len(x)), x, time])
    return X.sum(axis=1) + errors(rng, N, periods, rho, ratio), X, entity, time


def replicate(seed, periods, method):
    rng = np.random.default_rng([seed, periods])
    sample = draw(rng, periods)
    res = ap.fit_arrays(*sample, method=method)
    dropped = ap.fit_arrays(
        *sample,
        method=method,
        rho=res.rho,
        variance_ratio=res.variance_ratio,
        first_observation="drop",
    )
    covers = res.conf_int().pipe(lambda ci: (ci.lower <= 1) & (ci.upper >= 1))
    clustered = ap.fit_arrays(*sample, method=method, cov="cluster").conf_int().loc["x2"]
    rho = res.variance_components.loc["rho"]
    figures = {
        "Bias of rho": res.rho - RHO,
        "Coverage: slope of x": covers["x1"],
        "Coverage: trend": covers["x2"],
        "Coverage: trend, clustered": clustered.lower <= 1 <= clustered.upper,
        "Coverage: rho": rho.lower <= RHO <= rho.upper if method == "reml" else np.nan,
        "Size: Wald, both slopes": res.wald_test("x1 = x2 = 1").pvalue < 0.05,
        "Size: Mundlak": res.mundlak_test().pvalue < 0.05,
    }
    no_ar = ap.fit_arrays(*draw(rng, periods, rho=0), method=method)
    no_effects = ap.fit_arrays(*draw(rng, periods, ratio=0), method=method)
    figures["Size: LR, rho = 0"] = no_ar.lr_test("rho").pvalue < 0.05
    figures["Size: LR, no effects"] = no_effects.lr_test("effects").pvalue < 0.05

    neither = ap.fit_arrays(*draw(rng, periods, 0, 0), method=method)
    for lm in ("plm", "score"):
        for name, pvalue in neither.serial_tests(lm=lm).pvalue[2:].items():
            figures[f"Size: {name}, lm={lm}"] = pvalue < 0.05
    return figures | {
        "kept": (res.params["x2"] - 1) ** 2,
        "dropped": (dropped.params["x2"] - 1) ** 2,
    }


def main(replications=2000):
    warnings.simplefilter("ignore", ap.ArpanelWarning)
    table = {}
    for periods in (5, 20):
        for method in ("reml", "fgls"):
            runs = [replicate(seed, periods, method) for seed in range(replications)]
            means = pd.DataFrame(runs).astype(float).mean()
            means["Trend's efficiency without first rows"] = means.pop("kept") / means.pop(
                "dropped"
            )
            table[f"{method.upper()}, T = {periods}"] = means
    print(f"N = {N}, rho = {RHO}, variance ratio = {RATIO}, {replications:,} replications\n")
    print("| |", " | ".join(table), "|\n" + "|---" * 5 + "|")
    for name, row in pd.DataFrame(table).iterrows():
        print("|", name, "|", " | ".join("" if np.isnan(v) else f"{v:.3f}" for v in row), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
