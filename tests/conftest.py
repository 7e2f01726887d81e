"""Settings for every test: one thread, so that tests can share the cores, and seeded properties."""

import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from support.rehearsals import count_as_slow, rehearse_briefly

os.environ.setdefault("OMP_NUM_THREADS", "1")
# Torch and LangGraph make a million lasting objects, which the default would scan again and again.
gc.set_threshold(20_000)
# A shell starts background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_finish():
    """The imported modules stay to the end, so the garbage collector need not look at them."""
    gc.freeze()


@pytest.fixture
def slow_simulator(monkeypatch):
    """Every simulator counts as slow enough for rehearsal to repay its time."""
    count_as_slow(monkeypatch)


@pytest.fixture
def short_rehearsals(monkeypatch):
    """Planning takes every step, but rehearses coarsely. For tests that do not judge the plan."""
    rehearse_briefly(monkeypatch)


@pytest.fixture(scope="module")
def browser():
    from support.chromium import find_chromium, launched

    if not find_chromium():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("No Chromium is on PATH. On Debian, run `apt-get install chromium`.")
    with launched() as chromium:
        yield chromium
