"""The compiled kernels, from the module built for this CPU."""

import importlib
import importlib.util
import os
from types import ModuleType


def _load() -> tuple[str, ModuleType]:
    wanted = os.environ.get("ARPANEL_ISA", "").strip().lower()
    if wanted not in ("", "baseline", "avx2"):
        raise ImportError(f"ARPANEL_ISA must be 'baseline' or 'avx2', not {wanted!r}.")
    runs = (
        ["avx2", "baseline"] if importlib.import_module("arpanel._cpu").has_avx2 else ["baseline"]
    )
    for isa in runs:
        if wanted in ("", isa) and importlib.util.find_spec(f"arpanel._core_{isa}"):
            return isa, importlib.import_module(f"arpanel._core_{isa}")
    if wanted == "avx2":
        raise ImportError("ARPANEL_ISA is 'avx2', but this CPU or this build has no AVX2 and FMA.")
    raise ImportError(
        "This arpanel was built for processors with AVX2 only. "
        "Install it again without ARPANEL_NATIVE."
    )


ISA, _module = _load()
globals().update({name: value for name, value in vars(_module).items() if name[0] != "_"})
