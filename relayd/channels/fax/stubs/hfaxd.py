"""A HylaFAX server on loopback: the real protocol and its quirks, with simulated calls."""

import asyncio
import re
import shlex
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from enum import StrEnum
from io import BytesIO
from pathlib import Path

from PIL import Image

from relayd.channels.fax.stubs.paper import file_tiff
from relayd.stubs import StreamStub
from relayd.stubs.phones import Phones, Ring

_MAX_DOCUMENT = 32 * 1024 * 1024
_SUSPENDED, _READY, _ACTIVE, _DONE, _FAILED = 1, 5, 6, 7, 8
_STATUS = {Ring.BUSY: "Busy signal detected", Ring.NO_ANSWER: "No answer from remote"}

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Fault(StrEnum):
    STALL = "stall"  # no reply, ever
    DROP = "drop"  # hangs up instead of obeying
    DROP_AFTER = "drop after"  # obeys, and hangs up instead of replying
    GARBAGE = "garbage"
    REFUSE = "refuse"


@dataclass
class StubJob:
    id: int
    parameters: dict[str, str] = field(default_factory=dict)
    tiff: bytes = b""
    state: int = _SUSPENDED
    dials: int = 0
    pages: int = 0
    status: str = ""
    changed: float = field(default_factory=time.time)

    @property
    def queue(self) -> str:
        return "doneq" if self.state in (_DONE, _FAILED) else "sendq"

    @property
    def number(self) -> str:
        return re.sub(r"\D", "", self.parameters.get("DIALSTRING", ""))

    def queue_file(self) -> bytes:
        text = f"state:{self.state}\nnpages:{self.pages}\ntotpages:{self.pages}\n"
        text += f"totdials:{self.dials}\nstatus:{self.status}\n"
        if self.pages:
            text += "csi:SIMULATED\nsignalrate:14400 bit/s\ndataformat:2-D MMR\n"
        return text.encode()


@dataclass
class StubFax:
    """An entry of the receive queue."""

    name: str
    tiff: bytes
    sender: str
    pages: int
    complete: bool
    time: float = field(default_factory=time.time)


class HfaxdStub(StreamStub):
    """A server with this many `lines`. What answered calls received is written under `out`."""

    def __init__(self, out: Path, phones: Phones, *, lines: int = 8) -> None:
        super().__init__()
        self.out, self.phones = out, phones
        self.lines = asyncio.Semaphore(lines)
        self.password: str | None = None
        self.dial_tone = True
        self.faults: dict[str, list[Fault]] = {}  # by verb; each strikes once
        self.commands: list[str] = []  # verbs only
        self.jobs: list[StubJob] = []
        self.submitted: list[StubJob] = []
        self.recvq: list[StubFax] = []

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await _Session(self, (reader, writer)).run()

    def receive(self, tiff: bytes, sender: str, pages: int = 1, complete: bool = True) -> StubFax:
        """Put a fax in the receive queue, as if someone had called."""
        self.recvq.append(
            StubFax(f"fax{len(self.recvq) + 1:09}.tif", tiff, sender, pages, complete)
        )
        return self.recvq[-1]

    async def call(self, job: StubJob) -> None:
        async with self.lines:
            if job.state != _READY:
                return
            job.state, job.dials = _ACTIVE, 1
            ring = self.phones.ring(job.number) if self.dial_tone else None
            await asyncio.sleep(self.phones.call_seconds / (5 if ring in (Ring.BUSY, None) else 1))
            if ring is Ring.ANSWER:
                job.pages = await asyncio.to_thread(self._print, job)
            else:
                cause = _STATUS[ring] if ring else "No local dialtone"
                job.status = f"{cause}; too many attempts to dial"
            job.state, job.changed = _DONE if job.pages else _FAILED, time.time()

    def _print(self, job: StubJob) -> int:
        """Write the fax to a file, and return the number of its pages."""
        file_tiff(self.out, job.number, job.tiff)
        with Image.open(BytesIO(job.tiff)) as image:
            return getattr(image, "n_frames", 1)

    def file(self, path: str) -> bytes | None:
        files = {f"recvq/{fax.name}": fax.tiff for fax in self.recvq}
        job = next((job for job in self.jobs if path == f"{job.queue}/q{job.id}"), None)
        return job.queue_file() if job else files.get(path)

    def rows(self, folder: str) -> list[dict[str, object]]:
        """What each format letter stands for, for each entry of a listing."""
        if folder == "status":
            return [{"m": "simulated", "s": "Running and idle"}]
        if folder == "recvq":
            return [
                {"f": f.name, "Z": int(f.time), "p": f.pages, "s": f.sender, "z": "* "[f.complete]}
                for f in self.recvq
            ]
        jobs = (job for job in self.jobs if job.queue == folder)
        return [{"j": job.id, "J": job.parameters.get("JOBINFO", "")} for job in jobs]


class _Session:
    def __init__(self, stub: HfaxdStub, streams: Streams) -> None:
        self._stub = stub
        self._reader, self._writer = streams
        self._logged_in = False
        self._formats: dict[str, str] = {}
        self._document = b""
        self._job: StubJob | None = None
        self._listener: asyncio.Server | None = None
        self._data: asyncio.Queue[Streams] = asyncio.Queue()

    async def run(self) -> None:
        try:
            with suppress(OSError, ValueError):
                self._say("220 simulated server (HylaFAX (tm) Version 6.0.7) ready.")
                while words := shlex.split((await self._reader.readline()).decode()):
                    if not await self._serve(words[0].upper(), words[1:]):
                        break
        finally:
            if self._listener:
                self._listener.close()
            while not self._data.empty():
                self._data.get_nowait()[1].close()

    def _say(self, line: str) -> None:
        self._writer.write(line.encode() + b"\r\n")

    async def _serve(self, verb: str, arguments: list[str]) -> bool:
        """Whether the session goes on."""
        self._stub.commands.append(verb)
        faults = self._stub.faults.get(verb)
        match faults.pop(0) if faults else None:
            case None:
                self._say(await self._obey(verb, arguments))
                return True
            case Fault.GARBAGE:
                self._writer.write(b"\x00\xff<html>\r\n")
                return True
            case Fault.REFUSE:
                self._say(f"500 '{' '.join([verb, *arguments])}': Command not recognized.")
                return True
            case Fault.STALL:
                await self._reader.read()
            case Fault.DROP_AFTER:
                await self._obey(verb, arguments)
        return False

    async def _obey(self, verb: str, arguments: list[str]) -> str:
        match verb, *arguments:
            case "USER", name:
                self._logged_in = self._stub.password is None
                return "230 Logged in." if self._logged_in else f"331 Password required for {name}."
            case "PASS", password:
                self._logged_in = password == self._stub.password
                return "230 Logged in." if self._logged_in else "530 Login incorrect."
            case _ if not self._logged_in:
                return "530 Please login with USER and PASS."
            case "TYPE" | "FORM" | "TZONE" | "JOB", _:
                return f"200 {verb} command successful."
            case "JOBFMT" | "MDMFMT" | "RCVFMT", template:
                self._formats[verb] = template
                return f"200 {verb} command successful."
            case ("EPSV" | "PASV",):
                return await self._listen(verb)
            case ("STOT",):
                return await self._store()
            case "RETR", path:
                return await self._send(path, self._stub.file(path))
            case "LIST", folder:
                return await self._send(folder, self._listing(folder))
        return self._obey_on_job(verb, arguments)

    def _obey_on_job(self, verb: str, arguments: list[str]) -> str:
        stub = self._stub
        match verb, *arguments:
            case ("JNEW",):
                self._job = StubJob(max((job.id for job in stub.jobs), default=0) + 1)
                stub.jobs.append(self._job)
                return f"200 New job created: jobid: {self._job.id} groupid: {self._job.id}."
            case "JPARM", "DOCUMENT", name if self._job:
                self._job.tiff = self._document
                return f"200 Added document {name}."
            case "JPARM", key, value if self._job:
                self._job.parameters[key] = value
                return f"213 {key} set to {value}."
            case "JSUBM" | "JSUSP" | "JKILL" | "JDELE" | "MDTM", name:
                number = name.removeprefix("doneq/q")
                job = next((job for job in stub.jobs if str(job.id) == number), None)
                return self._change(verb, job) if job else "550 No such job."
        return f"500 {verb}: Command not recognized."

    def _change(self, verb: str, job: StubJob) -> str:
        if verb == "MDTM":
            return time.strftime("213 %Y%m%d%H%M%S", time.gmtime(job.changed))
        if job.state >= _ACTIVE:
            return f"504 Job {job.id} is being sent or already done."
        if verb == "JSUBM":
            if not (job.number and job.tiff and "LASTTIME" in job.parameters):
                return f"460 Failed to submit job {job.id}: a parameter is missing."
            job.state = _READY
            self._stub.submitted.append(job)
            self._stub.spawn(self._stub.call(job))
        elif verb == "JSUSP":
            job.state = _SUSPENDED
        else:
            job.state, job.status = _FAILED, "Job aborted by request"
        return f"200 {verb} of job {job.id} done."

    def _listing(self, folder: str) -> bytes:
        verb = {"status": "MDMFMT", "recvq": "RCVFMT"}.get(folder, "JOBFMT")
        parts = re.split(r"%(\w)", self._formats.get(verb, ""))  # text, letter, text, ...
        return "".join(
            "".join(str(row.get(part, "")) if i % 2 else part for i, part in enumerate(parts))
            + "\r\n"
            for row in self._stub.rows(folder)
        ).encode()

    async def _listen(self, verb: str) -> str:
        # As in hfaxd, the port stays open, with whoever connected to it, until a transfer uses it.
        if self._listener is None:
            self._listener = await asyncio.start_server(
                lambda *streams: self._data.put_nowait(streams), "127.0.0.1", 0
            )
        port = self._listener.sockets[0].getsockname()[1]
        if verb == "EPSV":
            return f"229 Entering Extended Passive Mode (|||{port}|)"
        return f"227 Entering passive mode (127,0,0,1,{port >> 8},{port & 255})"

    @asynccontextmanager
    async def _transfer(self, opening: str) -> AsyncIterator[Streams]:
        if self._listener is None:
            raise ConnectionError("a transfer needs EPSV or PASV first")
        reader, writer = await self._data.get()
        self._listener.close()
        self._listener = None
        self._say(opening)
        try:
            yield reader, writer
        finally:
            writer.close()

    async def _store(self) -> str:
        async with self._transfer("150 FILE: /tmp/doc1.tif (Opening new data connection).") as data:
            self._document = b""
            while len(self._document) < _MAX_DOCUMENT and (chunk := await data[0].read(1 << 20)):
                self._document += chunk
        return "226 Transfer complete (FILE: /tmp/doc1.tif)."

    async def _send(self, path: str, content: bytes | None) -> str:
        if content is None:
            return f"550 {path}: No such file or directory."
        async with self._transfer(f"150 Opening new data connection for {path}.") as data:
            data[1].write(content)
        return "226 Transfer complete."
