"""Print the include folder of the Eigen among the build requirements."""

from importlib.metadata import distribution
from pathlib import Path

print(Path(distribution("cmeel-eigen").locate_file("cmeel.prefix/include/eigen3")).as_posix())
