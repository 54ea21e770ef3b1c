"""Run on a CPU without AVX: the baseline module is chosen, and its threaded kernels are right."""

import sys

import numpy as np

import arpanel as ap
from arpanel import _core, _cpu

assert not _cpu.has_avx2
assert _core.ISA == "baseline"

rng = np.random.default_rng(0)
entity = np.repeat(np.arange(4000), 10)
X = rng.normal(size=(len(entity), 5))
y = X.sum(axis=1) + rng.normal(size=len(entity))
result = ap.fit_arrays(y, X, entity, rho=0.5, variance_ratio=2.0, threads=2)
Z = ap.transform(np.column_stack([X, y]), entity, rho=0.5, variance_ratio=2.0, threads=2)
np.testing.assert_allclose(result.params, np.linalg.lstsq(Z[:, :5], Z[:, 5], rcond=None)[0], 1e-10)
np.testing.assert_allclose(ap.leverage(X, entity, rho=0.5, threads=2).sum(), 5 * 4000, 1e-10)

assert "arpanel._core_avx2" not in sys.modules
print("The baseline module was chosen, and ran.")
