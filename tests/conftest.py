"""Settings for the whole suite."""

import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# These take minutes, mostly in waiting. Begun last, each would leave the other workers idle.
SLOW_FILES = (
    "tests/hosts/test_daemons.py",
    "tests/daemon/test_degraded.py",
    "tests/daemon/test_hung.py",
    "tests/test_main_job.py",
    "tests/web/test_night.py",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(SLOW_FILES))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI has every peer, so a skip there means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report
