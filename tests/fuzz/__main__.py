"""Fuzz our parsers with atheris: `python -m tests.fuzz [TARGET ...] [--seconds N]`.

A run goes on past a find, keeps one input for each kind of find, and then exits with status 1.
`python -m tests.fuzz TARGET --replay FILE` runs such an input again, without the instruments.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

SLOW_SECONDS = 2  # of CPU for one input, without the instruments
STRETCHED_BYTES = (15_000, 60_000)  # the first is within what a modem may send at once
AWKWARD = [bytes([byte]) for byte in b'\r\n .1A"<(;-\\'] + [b"=?", "\u0301\u0316".encode()]
STRETCH_SHARE = 0.3  # of the time


class SlowError(BaseException):
    """Not an Exception, so that no parser can swallow it."""


def too_slow(*_):
    raise SlowError(f"over {SLOW_SECONDS} s of CPU")


def in_time(check, data):
    signal.setitimer(signal.ITIMER_VIRTUAL, SLOW_SECONDS)
    try:
        check(data)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def stretched(data, chance):
    """With one short piece repeated many times, which shows a pattern that backtracks."""
    start = chance.randrange(len(data) + 1)
    piece = data[start : start + chance.choice((1, 1, 2, 3, 5, 12, 40))]
    if not piece or chance.random() < 0.5:
        piece = chance.choice(AWKWARD)
    return data[:start] + piece * (chance.choice(STRETCHED_BYTES) // len(piece)) + data[start:]


class Campaign:
    def __init__(self, name, check, seconds, folder):
        self.name, self.check, self.seconds, self.folder = name, check, seconds, folder
        self.started = time.process_time()
        self.chance = random.Random(0)
        self.runs, self.stretching, self.finds = 0, 0, set()

    def __call__(self, data):
        self.run(data)
        now = time.process_time()
        if self.stretching < STRETCH_SHARE * (now - self.started):
            self.run(stretched(data, self.chance))
            self.stretching += time.process_time() - now
        if now - self.started > self.seconds:
            print(f"{self.name}: {self.runs:,} executions, {len(self.finds)} finds", flush=True)
            os._exit(bool(self.finds))  # libFuzzer never returns

    def run(self, data):
        self.runs += 1
        try:
            in_time(self.check, data)
        except SlowError as error:
            # The instruments slow the code down several times, so a plain process decides.
            (path := self.folder / "slow").write_bytes(data)
            replay = [sys.executable, "-m", "tests.fuzz", self.name, "--replay", path]
            if subprocess.call(replay):
                self.keep(data, error)
        except Exception as error:  # noqa: BLE001  (any is a find)
            self.keep(data, error)

    def keep(self, data, error):
        frames = traceback.extract_tb(error.__traceback__)
        ours = [f for f in frames if "/relayd/" in f.filename or f.filename.endswith("targets.py")]
        kind = f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
        if kind not in self.finds:
            self.finds.add(kind)
            path = self.folder / f"find-{len(self.finds)}"
            path.write_bytes(data)
            print(f"{self.name}: {kind}: {ascii(str(error))[:200]}; input: {path}", flush=True)


def fuzz(name, seconds):
    import atheris

    folder = Path(tempfile.mkdtemp(prefix=f"relayd-fuzz-{name}-"))
    os.dup2(os.open(folder / "libfuzzer.log", os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    with atheris.instrument_imports(include=["relayd"], enable_loader_override=False):
        from tests.fuzz.targets import TARGETS

    check, seeds = TARGETS[name]
    (corpus := folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    flags = ["-max_len=4096", "-rss_limit_mb=1000", f"-artifact_prefix={folder}/"]
    print(f"{name}: working in {folder}", flush=True)
    atheris.Setup([sys.argv[0], str(corpus), *flags], Campaign(name, check, seconds, folder))
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="by default all")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU for each target")
    parser.add_argument("--here", help=argparse.SUPPRESS)  # each target needs its own process
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run only this input")
    options = parser.parse_args()
    signal.signal(signal.SIGVTALRM, too_slow)
    if options.here:
        fuzz(options.here, options.seconds)

    from tests.fuzz.targets import TARGETS

    if not set(options.targets) <= set(TARGETS):
        parser.error(f"the targets are {', '.join(TARGETS)}")
    if options.replay:
        for check, seeds in map(TARGETS.get, options.targets or TARGETS):
            check(seeds[0])  # what is loaded at the first use does not count
            in_time(check, options.replay.read_bytes())
        return
    command = [sys.executable, "-m", "tests.fuzz", f"--seconds={options.seconds}", "--here"]
    sys.exit(any([subprocess.call([*command, name]) for name in options.targets or TARGETS]))  # noqa: C419


if __name__ == "__main__":
    main()
