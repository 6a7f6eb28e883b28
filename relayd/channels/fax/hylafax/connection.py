"""One connection to hfaxd: commands and transfers, each with a deadline and a size limit.

After any HfaxdError but RefusedError the connection is out of step and must be closed.
"""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from relayd.channels.fax.hylafax.protocol import (
    HfaxdError,
    RefusedError,
    Reply,
    ReplyReader,
    data_port,
)
from relayd.formats import lookup

_TRANSFER_DEADLINES = 4  # a transfer may take as long as this many commands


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

    @classmethod
    async def open(cls, host: str, port: int, deadline: float) -> "Connection":
        async with _within(lookup.DEADLINE + 1, "connecting"):
            await lookup.resolve(host, port)  # so that a slow DNS takes none of `deadline`
        async with _within(deadline, "connecting"):
            connection = cls(*await asyncio.open_connection(host, port), deadline)
            try:
                await connection._reply("the connection", 2)
            except BaseException:
                connection.close()
                raise
        return connection

    def close(self) -> None:
        self._writer.transport.abort()
        self._close_data()

    async def command(self, line: str, *, expect: int | tuple[int, ...] = 2) -> Reply:
        """`expect` is the first digit of a good reply. Errors name the verb, not its argument."""
        verb = " ".join(line.split()[: 2 if line.startswith("JPARM") else 1])
        async with _within(self._deadline, verb):
            self._writer.write(line.encode() + b"\r\n")
            await self._writer.drain()
            return await self._reply(verb, expect)

    async def download(self, line: str, limit: int) -> bytes:
        async with self._transfer(line) as (data, _):
            content = bytearray()
            while chunk := await data.reader.read(1 << 16):
                content += chunk
                if len(content) > limit:
                    raise HfaxdError(f"{line}: the server sent more than {limit} bytes")
        return bytes(content)

    async def upload(self, line: str, content: bytes) -> Reply:
        """Returns the opening reply, which names the file."""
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
            await self._reply(line, 2)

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

    async def _reply(self, verb: str, expect: int | tuple[int, ...]) -> Reply:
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
    """Every way in which the network fails becomes an HfaxdError that names the step."""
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
