import os

import pytest
from hypothesis import HealthCheck, settings

import arpanel as ap
from support import FIRM_YEAR, GRUNFELD

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("ARPANEL_TEST_EXAMPLES", "40")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def grunfeld():
    return ap.datasets.grunfeld()


@pytest.fixture(scope="session")
def result():
    return ap.fit(GRUNFELD, ap.datasets.grunfeld(), **FIRM_YEAR)
