"""Fixtures for commands that run beside a daemon."""

import signal
import subprocess

import pytest

from tests.live import RELAYD


@pytest.fixture
def start():
    """Starts a command in the background; its standard error goes to NAME.log."""
    started = []

    def start(site, name, *arguments, env=()):
        with (site.folder / f"{name}.log").open("w") as log:
            env = site.env | dict(env)
            options = {"cwd": site.folder, "env": env, "stdout": log, "stderr": log}
            # A shell's background job ignores Ctrl+C, and so would its children.
            options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
            started.append(subprocess.Popen([*RELAYD, *arguments], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
