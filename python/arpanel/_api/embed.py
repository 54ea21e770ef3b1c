"""Where the installed package keeps its C++ library."""

from __future__ import annotations

import importlib.util
from pathlib import Path

from arpanel._errors import ArpanelError


def get_include() -> str:
    """The folder with arpanel's and Eigen's headers: the one `-I` that a C++17 program needs."""
    return _installed("include")


def get_cmake_dir() -> str:
    """The folder for `arpanel_DIR`, from which `find_package(arpanel)` gives `arpanel::arpanel`."""
    return _installed("share", "cmake", "arpanel")


def _installed(*parts: str) -> str:
    # In an editable install, what the build made is beside the extension and not beside this file.
    extension = importlib.util.find_spec("arpanel._cpu")
    home = extension.origin if extension and extension.origin else __file__
    folder = Path(home).absolute().parent.joinpath(*parts)
    if not folder.is_dir():
        raise ArpanelError(
            f"There is no {folder}: the C++ library comes with an installed arpanel. "
            "In a clone, run: pip install ."
        )
    return str(folder)
