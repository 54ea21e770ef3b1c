"""Coverage of the variance parameters' intervals, and the size of tests, in small samples.

python benchmarks/small_samples.py [replications]
"""

import sys
import warnings

import numpy as np

import arpanel as ap
from panels import errors


def draw(rng, entities, periods, rho, ratio, regressors=2):
    """y = u, with a constant and AR(1) regressors. No estimate's error depends on the slopes."""
    entity, time = np.divmod(np.arange(entities * periods), periods)
    xs = [errors(rng, entities, periods, 0.5, 0) for _ in range(regressors)]
    X = np.column_stack([np.ones(len(time)), *xs])
    return errors(rng, entities, periods, rho, ratio), X, entity, time


def coverage(name, entities, periods, rho, regressors=2):
    ratio, truth = float(entities > 1), rho if name == "rho" else 1

    def run(rng):
        sample = draw(rng, entities, periods, rho, ratio, regressors)
        res = ap.fit_arrays(*sample, effects="random" if ratio else "none")
        row = res.variance_components.loc[name]
        return row.lower <= truth <= row.upper

    return run


def between(periods, rho, **keywords):
    """Twelve subjects in two arms that do not differ."""

    def run(rng):
        y, X, entity, time = draw(rng, 12, periods, rho, 1, 1)
        res = ap.fit_arrays(y, np.column_stack([X, entity % 2]), entity, time, **keywords)
        return res.pvalues["x2"] < 0.05

    return run


def six_clusters(test):
    def run(rng):
        res = ap.fit_arrays(*draw(rng, 6, 20, 0.6, 1), cov="cluster")
        return getattr(res, test)("x1 = x2 = 0").pvalue < 0.05

    return run


CASES = {
    "Coverage: rho = 0.5, a series of 16": coverage("rho", 1, 16, 0.5),
    "Coverage: rho = 0.85, a series of 16": coverage("rho", 1, 16, 0.85),
    "Coverage: rho = 0.5, a series of 40": coverage("rho", 1, 40, 0.5),
    "Coverage: rho = 0.85, a series of 40, four regressors": coverage("rho", 1, 40, 0.85, 4),
    "Coverage: rho = 0.3, 10 x 5": coverage("rho", 10, 5, 0.3),
    "Coverage: rho = 0.6, 10 x 5": coverage("rho", 10, 5, 0.6),
    "Coverage: sigma_mu, rho = 0.3, 10 x 5": coverage("sigma_mu", 10, 5, 0.3),
    "Coverage: sigma_mu, rho = 0.6, 10 x 20": coverage("sigma_mu", 10, 20, 0.6),
    "Size: t between subjects, 12 x 7": between(7, 0.6),
    'The same with `df="satterthwaite"`': between(7, 0.6, df="satterthwaite"),
    "Size: `wald_test` of two slopes, six clusters of 20": six_clusters("wald_test"),
    "The same by `f_test`": six_clusters("f_test"),
}


def main(replications=2000):
    warnings.simplefilter("ignore", ap.ArpanelWarning)
    print(f"REML, {replications:,} replications\n\n| | Rate |\n|---|---|")
    for name, run in CASES.items():
        rate = np.mean([run(np.random.default_rng(seed)) for seed in range(replications)])
        print(f"| {name} | {rate:.3f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
