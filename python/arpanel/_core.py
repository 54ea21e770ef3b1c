"""The compiled kernels, from the module built for this CPU."""

import importlib
import importlib.util
import os
from types import ModuleType


def _load() -> tuple[str, ModuleType]:
    wanted = os.environ.get("ARPANEL_ISA", "").strip().lower()
    if wanted not in ("", "baseline", "avx2"):
        raise ImportError(f"ARPANEL_ISA must be 'baseline' or 'avx2', not {wanted!r}.")
    baseline = importlib.import_module("arpanel._core_baseline")
    if wanted == "baseline":
        return wanted, baseline
    if baseline.cpu_has_avx2() and importlib.util.find_spec("arpanel._core_avx2"):
        return "avx2", importlib.import_module("arpanel._core_avx2")
    if wanted:
        raise ImportError("ARPANEL_ISA is 'avx2', but this CPU or this build has no AVX2 and FMA.")
    return "baseline", baseline


ISA, _module = _load()
globals().update({name: value for name, value in vars(_module).items() if name[0] != "_"})
