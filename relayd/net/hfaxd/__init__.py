"""The client of hfaxd, HylaFAX's server: jobs, status and received faxes.

Each command and transfer has a deadline and a size limit. Every failure is an HfaxdError. After
any but RefusedError the connection is out of step, and must be closed.
"""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from pydantic import SecretStr

from relayd.net import lookup
from relayd.net.hfaxd import protocol
from relayd.net.hfaxd.protocol import (
    HfaxdError,
    JobRecord,
    ReceivedFax,
    RefusedError,
    Reply,
    ReplyReader,
    ServerStatus,
    data_port,
    quote,
)

_TRANSFER_DEADLINES = 4  # a transfer may take as long as this many commands

DEADLINE = 15.0  # seconds for one command
_MAX_LISTING = 8 * 1024 * 1024  # some 100,000 jobs or faxes
_MAX_FAX = 32 * 1024 * 1024
_MAX_QUEUE_FILE = 256 * 1024
_MAX_CALL_LOG = 2 * 1024 * 1024
_QUEUES = ("sendq", "doneq")  # the order in which a job passes them, so none is missed in between

_JOB_SETTINGS = (
    "MAXDIALS 1",  # retries are relayd's
    "MAXTRIES 1",
    "SCHEDPRI 0",  # ahead of the office's ordinary faxes
    "LASTTIME 000002",  # if relayd dies, a job not dialled within two minutes never will be
    "VRES 98",  # that of our pages; any other value has them redrawn by Ghostscript
    "PAGEWIDTH 209",
    "PAGELENGTH 296",
    "NOTIFY NONE",
)


@dataclass(frozen=True)
class _Data:
    port: int
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter


class Connection:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, deadline: float
    ) -> None:
        self._reader, self._writer = reader, writer
        self._deadline = deadline
        self._passive = "EPSV"
        self._data: _Data | None = None

    def close(self) -> None:
        self._writer.transport.abort()
        self._close_data()

    async def command(self, line: str, *, expect: int | tuple[int, ...] = 2) -> Reply:
        """Send a command. `expect` is a good reply's first digit. Errors name only the verb."""
        verb = " ".join(line.split()[: 2 if line.startswith("JPARM") else 1])
        async with _within(self._deadline, verb):
            self._writer.write(line.encode() + b"\r\n")
            await self._writer.drain()
            return await self.reply(verb, expect)

    async def download(self, line: str, limit: int) -> bytes:
        async with self._transfer(line) as (data, _):
            content = bytearray()
            while chunk := await data.reader.read(1 << 16):
                content += chunk
                if len(content) > limit:
                    raise HfaxdError(f"{line}: the server sent more than {limit} bytes")
        return bytes(content)

    async def upload(self, line: str, content: bytes) -> Reply:
        """Upload a file, and return the opening reply, which names it."""
        async with self._transfer(line) as (data, opening):
            data.writer.write(content)
            data.writer.close()
            await data.writer.wait_closed()
        return opening

    @asynccontextmanager
    async def _transfer(self, line: str) -> AsyncIterator[tuple[_Data, Reply]]:
        data = await self._connect_data()
        opening = await self.command(line, expect=1)
        async with _within(self._deadline * _TRANSFER_DEADLINES, line):
            yield data, opening
        self._close_data()
        async with _within(self._deadline, line):
            await self.reply(line, 2)

    async def _connect_data(self) -> _Data:
        try:
            port = data_port(await self.command(self._passive))
        except RefusedError:
            self._passive = "PASV"  # older servers
            port = data_port(await self.command(self._passive))
        # After refusing a transfer, hfaxd keeps listening on the same port, and sends the next
        # file down the connection that was made for the refused one.
        if self._data is None or self._data.port != port:
            self._close_data()
            host = self._writer.get_extra_info("peername")[0]
            async with _within(self._deadline, f"opening data port {port}"):
                self._data = _Data(port, *await asyncio.open_connection(host, port))
        return self._data

    def _close_data(self) -> None:
        if self._data:
            self._data.writer.close()
            if self._data.writer.transport.get_write_buffer_size():
                self._data.writer.transport.abort()  # an upload that stalled
            self._data = None

    async def reply(self, verb: str, expect: int | tuple[int, ...]) -> Reply:
        replies = ReplyReader()
        while (reply := replies.feed(await self._reader.readuntil())) is None:
            pass
        if reply.code >= 400:
            raise RefusedError(verb, reply)
        if reply.code // 100 not in (expect if isinstance(expect, tuple) else (expect,)):
            raise HfaxdError(f"unexpected reply to {verb}: {reply}")
        return reply


@asynccontextmanager
async def _within(seconds: float, step: str) -> AsyncIterator[None]:
    """Set a deadline, and turn any network fault into an HfaxdError that names the step."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise HfaxdError(f"{step}: no answer within {seconds:g} s") from None
    except asyncio.IncompleteReadError:
        raise HfaxdError(f"{step}: the server closed the connection") from None
    except asyncio.LimitOverrunError:
        raise HfaxdError(f"{step}: a reply line was over 64 kB") from None
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise HfaxdError(f"{step}: {reason}") from None
    except UnicodeError:
        raise HfaxdError(f"{step}: the host name is not valid") from None


class Server(Protocol):
    """Where a HylaFAX server is, and how to log in to it."""

    @property
    def host(self) -> str: ...
    @property
    def port(self) -> int: ...
    @property
    def username(self) -> str: ...
    @property
    def password(self) -> SecretStr | None: ...


class Client:
    """A connection that is logged in. `connect` makes one."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def status(self) -> ServerStatus:
        await self._connection.command(f"MDMFMT {quote(protocol.MODEM_FORMAT)}")
        return protocol.server_status(await self._list("status"))

    async def prepare(
        self,
        tiff: bytes,
        dial: str,
        tag: str,
        station_id: str,
        *,
        rate: int | None = None,
        ecm: bool = True,
    ) -> int:
        """Make a job. The server forgets it if the connection closes before `submit`.

        The call starts at `rate` bit/s; without one, at the server's best.
        """
        command = self._connection.command
        await command("FORM TIFF")
        document = (await self._connection.upload("STOT", tiff)).find(r"FILE: ([\w./-]+)")[1]
        await command("JOB default")  # JNEW copies the current job
        job = int((await command("JNEW")).find(r"jobid: (\d{1,12})")[1])
        own = (f"DIALSTRING {quote(dial)}", f"JOBINFO {quote(tag)}", f"DOCUMENT {document}")
        for setting in (*_JOB_SETTINGS, *own):
            await command(f"JPARM {setting}")
        wishes = [f"TSI {quote(station_id)}"] if station_id else []
        if rate:
            wishes.append(f"BEGBR {rate}")
        if not ecm:
            wishes.append("USEECM NO")
        for setting in wishes:
            with suppress(RefusedError):  # the server's own choice will do
                await command(f"JPARM {setting}")
        return job

    async def submit(self, job: int) -> None:
        await self._connection.command(f"JSUBM {job}")

    async def record(self, job: int) -> JobRecord | None:
        """Read a job's queue file; None if there is none. JPARM would answer from a stale cache."""
        for queue in _QUEUES:
            try:
                raw = await self._connection.download(f"RETR {queue}/q{job}", _MAX_QUEUE_FILE)
            except RefusedError as refusal:
                if refusal.reply.code != 550:
                    raise
            else:
                return protocol.job_record(raw)
        return None

    async def call_log(self, call_id: str) -> list[str]:
        raw = await self._connection.download(f"RETR log/c{call_id}", _MAX_CALL_LOG)
        return protocol.call_log(raw)

    async def finished_at(self, job: int) -> datetime | None:
        """Return when a job ended, by the server's clock and to the second."""
        try:
            await self._connection.command("TZONE GMT")
            return protocol.file_time(await self._connection.command(f"MDTM doneq/q{job}"))
        except RefusedError:
            return None

    async def find(self, tag: str) -> int | None:
        await self._connection.command(f"JOBFMT {quote(protocol.JOB_FORMAT)}")
        for queue in _QUEUES:
            if (job := protocol.tagged_job(await self._list(queue), tag)) is not None:
                return job
        return None

    async def suspend(self, job: int) -> None:
        """Keep the job from being dialled. A call that has begun goes on undisturbed."""
        with suppress(RefusedError):  # it has just finished, as its record will show
            await self._connection.command(f"JSUSP {job}")

    async def discard(self, job: int) -> None:
        """Remove a job. Suspend it first: killing a live call stalls the server for a minute."""
        try:
            await self._connection.command(f"JKILL {job}")
        except RefusedError:  # the scheduler never heard of it
            with suppress(RefusedError):
                await self._connection.command(f"JDELE {job}")

    async def received(self) -> list[ReceivedFax]:
        """List the received faxes. Use a new connection: an old one may show a call as running."""
        await self._connection.command(f"RCVFMT {quote(protocol.RECEIVED_FORMAT)}")
        return protocol.received_faxes(await self._list("recvq"))

    async def fetch(self, name: str) -> bytes:
        """Download a received fax, as TIFF."""
        path = protocol.received_path(name)
        return await self._connection.download(f"RETR {path}", _MAX_FAX)

    async def _list(self, folder: str) -> bytes:
        return await self._connection.download(f"LIST {folder}", _MAX_LISTING)


@asynccontextmanager
async def connect(server: Server, deadline: float = DEADLINE) -> AsyncIterator[Client]:
    async with _within(lookup.DEADLINE + 1, "connecting"):
        await lookup.resolve(server.host, server.port)  # so a slow DNS takes none of `deadline`
    with ExitStack() as stack:
        async with _within(deadline, "connecting"):
            streams = await asyncio.open_connection(server.host, server.port)
            connection = stack.enter_context(closing(Connection(*streams, deadline)))
            await connection.reply("the connection", 2)
        await _log_in(connection, server)
        await connection.command("TYPE I")
        yield Client(connection)


async def _log_in(connection: Connection, server: Server) -> None:
    if (await connection.command(f"USER {quote(server.username)}", expect=(2, 3))).code < 300:
        return
    if server.password is None:
        raise HfaxdError(f"the server wants a password for {server.username}; set password_file")
    try:
        await connection.command(f"PASS {quote(server.password.get_secret_value())}")
    except HfaxdError as error:
        # Not in the server's words: it quotes a command that it does not understand.
        why = f"refused ({error.reply.code})" if isinstance(error, RefusedError) else "broken off"
        raise HfaxdError(f"the login as {server.username} was {why}; check the password") from None
