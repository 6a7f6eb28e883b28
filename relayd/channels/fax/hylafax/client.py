"""The HylaFAX client: jobs, status and received faxes. Every failure is an HfaxdError.

async with connect(server) as client:
    for fax in await client.received():
        tiff = await client.fetch(fax.name)
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime

from relayd.channels.fax.document import Y_DPI
from relayd.channels.fax.export import MAX_TIFF_BYTES
from relayd.channels.fax.hylafax import protocol
from relayd.channels.fax.hylafax.connection import Connection
from relayd.channels.fax.hylafax.protocol import (
    HfaxdError,
    JobRecord,
    ReceivedFax,
    RefusedError,
    ServerStatus,
    quote,
)
from relayd.channels.fax.redial import RATES, Limits
from relayd.channels.fax.settings import FaxServerSettings

DEADLINE = 15.0  # seconds for one command
_MAX_LISTING = 8 * 1024 * 1024  # some 100,000 jobs or faxes
_MAX_QUEUE_FILE = 256 * 1024
_MAX_CALL_LOG = 2 * 1024 * 1024
_QUEUES = ("sendq", "doneq")  # the order in which a job passes them, so none is missed in between

_JOB_SETTINGS = (
    "MAXDIALS 1",  # retries are relayd's
    "MAXTRIES 1",
    "SCHEDPRI 0",  # ahead of the office's ordinary faxes
    "LASTTIME 000002",  # if relayd dies, a job not dialled within two minutes never will be
    f"VRES {Y_DPI}",  # any other value has the pages redrawn by Ghostscript
    "PAGEWIDTH 209",
    "PAGELENGTH 296",
    "NOTIFY NONE",
)


class Client:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def status(self) -> ServerStatus:
        await self._connection.command(f"MDMFMT {quote(protocol.MODEM_FORMAT)}")
        return protocol.server_status(await self._list("status"))

    async def prepare(
        self, tiff: bytes, dial: str, tag: str, station_id: str, limits: Limits | None = None
    ) -> int:
        """Make a job. The server forgets it if the connection closes before `submit`."""
        command = self._connection.command
        await command("FORM TIFF")
        document = (await self._connection.upload("STOT", tiff)).find(r"FILE: ([\w./-]+)")[1]
        await command("JOB default")  # JNEW copies the current job
        job = int((await command("JNEW")).find(r"jobid: (\d{1,12})")[1])
        own = (f"DIALSTRING {quote(dial)}", f"JOBINFO {quote(tag)}", f"DOCUMENT {document}")
        for setting in (*_JOB_SETTINGS, *own):
            await command(f"JPARM {setting}")
        wishes = [f"TSI {quote(station_id)}"] if station_id else []
        if limits and limits.rate < RATES[0]:
            wishes.append(f"BEGBR {limits.rate}")
        if limits and not limits.ecm:
            wishes.append("USEECM NO")
        for setting in wishes:
            with suppress(RefusedError):  # the server's own choice will do
                await command(f"JPARM {setting}")
        return job

    async def submit(self, job: int) -> None:
        await self._connection.command(f"JSUBM {job}")

    async def record(self, job: int) -> JobRecord | None:
        """None if there is no such job. JPARM would answer from a cache that lags behind."""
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
        """By the server's clock, to the second."""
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
        """Only for a suspended job: killing a live call stalls the whole server for a minute."""
        try:
            await self._connection.command(f"JKILL {job}")
        except RefusedError:  # the scheduler never heard of it
            with suppress(RefusedError):
                await self._connection.command(f"JDELE {job}")

    async def received(self) -> list[ReceivedFax]:
        """Use a new connection for each look: an old one may go on showing a call as running."""
        await self._connection.command(f"RCVFMT {quote(protocol.RECEIVED_FORMAT)}")
        return protocol.received_faxes(await self._list("recvq"))

    async def fetch(self, name: str) -> bytes:
        """A received fax, as TIFF."""
        path = protocol.received_path(name)
        return await self._connection.download(f"RETR {path}", MAX_TIFF_BYTES)

    async def _list(self, folder: str) -> bytes:
        return await self._connection.download(f"LIST {folder}", _MAX_LISTING)


@asynccontextmanager
async def connect(server: FaxServerSettings, deadline: float = DEADLINE) -> AsyncIterator[Client]:
    connection = await Connection.open(server.host, server.port, deadline)
    try:
        await _log_in(connection, server)
        await connection.command("TYPE I")
        yield Client(connection)
    finally:
        connection.close()


async def _log_in(connection: Connection, server: FaxServerSettings) -> None:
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
