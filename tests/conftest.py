"""Settings for the whole suite."""

import os
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from tests.lab.needs import NO_ASTERISK
from tests.peers import peers

# Or each command that a test starts would compile the whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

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
    "tests/dispatch/hosts/test_daemons.py",
    "tests/engine/test_setup.py",
    "tests/engine/test_take_over.py",
    "tests/engine/test_hung.py",
    "tests/events/test_basis.py",
    "tests/test_main_job.py",
    "tests/web/test_night.py",
    "tests/web/test_two_browsers.py",
)


@pytest.fixture
def far(tmp_path):
    """Receivers on loopback that outlive any daemon."""
    with peers(tmp_path / "received") as running:
        yield running


def pytest_addoption(parser):
    parser.addoption("--no-process", action="store_true", help="skip a test that starts a process")


@pytest.fixture(scope="session", autouse=True)
def no_process(pytestconfig):
    """For `make test-fast`. So no list of such tests has to be kept."""

    def skip(*arguments, **options):
        pytest.skip("it starts a process, so only `make test` runs it")

    async def without_speech(engine):
        raise OSError("no process is started, so the calls play the fixed recording")

    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("--no-process"):
            patch.setattr(subprocess.Popen, "_execute_child", skip)
            patch.setattr("relayd.channels.voice.speech.Engine._started", without_speech)
        yield


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(SLOW_FILES))


def fail_skip_in_ci():
    """CI has every peer, so a skip there means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI") and NO_ASTERISK not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report


pytest_runtest_makereport = pytest.hookimpl(wrapper=True)(fail_skip_in_ci)
pytest_make_collect_report = pytest_runtest_makereport


def pytest_terminal_summary(terminalreporter):
    """Asterisk's tests may skip even in CI, so that must not go unseen."""
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum(NO_ASTERISK in str(report.longrepr) for report in skipped):
        warning = f"{NO_ASTERISK}: {count} tests of voice calls and fax over SIP DID NOT RUN"
        terminalreporter.write_sep("!", warning, red=True, bold=True)
