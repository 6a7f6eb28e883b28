"""The campaign's side of the launcher: daemons and commands to start, signal and outlive."""

import asyncio
import json
import os
import signal
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from tests import ROOT


class Launcher:
    def __init__(self, process):
        self._process, self._turn = process, asyncio.Lock()

    async def ask(self, request) -> int:
        async def exchange():
            async with self._turn:
                self._process.stdin.write(json.dumps(request).encode() + b"\n")
                return int(await self._process.stdout.readline())

        return await asyncio.shield(exchange())  # an unread answer would be taken for the next


@asynccontextmanager
async def launcher():
    """When it ends, so do the processes that it forked."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "tests.chaos.launcher", cwd=ROOT, stdin=pipe, stdout=pipe
    )
    try:
        yield Launcher(process)
    finally:
        process.stdin.close()
        await process.wait()


def is_frozen(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "T"
    except OSError:
        return False


class Life:
    """One daemon or command, from its fork to its end."""

    def __init__(self, launcher: Launcher, plan: dict):
        self._launcher, self.plan = launcher, plan
        self.started, self.struck = asyncio.Event(), asyncio.Event()
        self.log_read = asyncio.Event()
        self.signals, self._handle = set(), None
        self.status: int | None = None
        self.said = ""  # on standard error, beside the log
        self.due_since: float | None = time.monotonic()  # its start or waking, until it is engine

    @property
    def is_frozen(self) -> bool:
        return self._handle is not None and is_frozen(self.pid)

    def wake(self, replaced: bool):
        """`replaced`: another process is the engine, so a daemon now has to take over."""
        self.due_since = time.monotonic() if replaced else None
        self.signal(signal.SIGCONT)

    def printed(self) -> str:
        return Path(self.plan["out"]).read_text()

    async def begin(self):
        self.pid = await self._launcher.ask(self.plan)
        self._handle = os.pidfd_open(self.pid)  # unlike the id, it can never mean another process
        self.ended = asyncio.create_task(self._end())

    def signal(self, number=signal.SIGKILL):
        if self._handle is not None:
            self.signals.add(number)
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._handle, number)

    async def _end(self) -> int:
        loop, gone = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._handle, gone.set)
        await gone.wait()
        loop.remove_reader(self._handle)
        os.close(self._handle)
        self._handle = None
        self.status = await self._launcher.ask({"reap": self.pid})
        await asyncio.sleep(0.01)  # for the receivers to read its last words
        with suppress(TimeoutError):  # it may have died before it opened its log
            await asyncio.wait_for(self.log_read.wait(), 0.5)
        return self.status
