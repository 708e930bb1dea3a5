"""Settings for every test: Hypothesis is seeded and quick, and figures need no screen."""

import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests already run on every core.

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(params=["CLARABEL", "ECOS"])
def solver(request):
    """ECOS has no wheels on some machines. CI checks that it is there."""
    pytest.importorskip(request.param.lower())
    return request.param
