"""Size and power of gnr_test at the 5% level, as a Markdown table.

python benchmarks/gnr_simulation.py [replications]

The nonlinear designs are slower, and get a quarter of the replications.
"""

import sys
import warnings

import numpy as np
from scipy.signal import lfilter

import arpanel as ap

RHO, BURN_IN = 0.5, 40
# Label, entities, periods, share of rows missing, whether nonlinear, keywords of the fit.
DESIGNS = [
    ("One series of 50", 1, 50, 0, False, {}),
    ("One series of 200, 10% missing", 1, 200, 0.1, False, {}),
    ("One series of 100, nonlinear", 1, 100, 0, True, {}),
    ("100 x 4, no effects", 100, 4, 0, False, {"effects": "none"}),
    ("100 x 4, random", 100, 4, 0, False, {}),
    ("100 x 4, fixed", 100, 4, 0, False, {"effects": "fixed"}),
    ("100 x 8, random, 20% missing", 100, 8, 0.2, False, {}),
    ("100 x 8, fixed, 20% missing", 100, 8, 0.2, False, {"effects": "fixed"}),
    ("10 x 20, random", 10, 20, 0, False, {}),
    ("10 x 20, fixed", 10, 20, 0, False, {"effects": "fixed"}),
    ("100 x 5, random, clustered", 100, 5, 0, False, {"cov": "cluster"}),
    ("100 x 5, random, nonlinear", 100, 5, 0, True, {}),
]


def autoregress(shocks, *coefficients):
    return lfilter([1], [1, *(-c for c in coefficients)], shocks)


def rejections(seed, entities, periods, missing, nonlinear, options):
    """Of the three tests under the null, then of each under its own alternative."""
    rng = np.random.default_rng(seed)
    x, z, eps = rng.standard_normal((3, entities, BURN_IN + periods))
    x, z = autoregress(x, 0.5), autoregress(z, 0.5)
    has_effects = entities > 1 and options.get("effects") != "none"
    mean = np.exp(0.5 * x) if nonlinear else x
    level = 1 + has_effects * rng.standard_normal((entities, 1))
    null = level + mean + autoregress(eps, RHO)
    alternatives = (
        null + 0.2 * z,
        level + mean + autoregress(eps, RHO - 0.1, 0.25),
        null + autoregress(0.2 * np.roll(mean, 1, axis=1), RHO),
    )

    entity, time = np.nonzero(rng.random((entities, periods)) >= missing)
    x, z = x[entity, BURN_IN + time], z[entity, BURN_IN + time]
    constant = options.get("effects") != "fixed"

    def fit(response):
        y, keys = response[entity, BURN_IN + time], {"entity": entity, "time": time, **options}
        if nonlinear:
            return ap.fit_nonlinear(lambda b: b[0] + np.exp(b[1] * x), y, [1, 0.5], **keys)
        return ap.fit_arrays(y, np.column_stack([x**0, x]) if constant else x, **keys)

    tests = ({"omitted": z}, {"order": 1}, {"common_factor": True})
    fits = [fit(null)] * 3 + [fit(y) for y in alternatives]
    return [res.gnr_test(**test).pvalue < 0.05 for res, test in zip(fits, tests * 2, strict=True)]


def main(replications):
    warnings.simplefilter("ignore", ap.ArpanelWarning)
    print("| Design | Omitted variable | Serial correlation | Common factor |\n|---|--:|--:|--:|")
    for label, *design in DESIGNS:
        count = max(replications // 4, 1) if "nonlinear" in label else replications
        rates = 100 * np.mean([rejections(seed, *design) for seed in range(count)], axis=0)
        cells = (f"{size:.1f} / {power:.0f}" for size, power in rates.reshape(2, 3).T)
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
