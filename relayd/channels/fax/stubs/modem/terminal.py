"""The modem's end of a pty."""

import asyncio
import os
import re
import tty
from contextlib import suppress

from relayd.channels.fax.stubs.modem.behaviour import Behaviour, Fault, Step

MAX_BYTES = 8 * 1024 * 1024  # unread; a page of noise is about 1 MB
XON, XOFF = b"\x11", b"\x13"
_DATA = re.compile(rb"(?:[^\x10]++|\x10[^\x03,.;])*+")


class Terminal:
    def __init__(self, behaviour: Behaviour) -> None:
        self._behaviour = behaviour
        # Keeping the other end open lets programs come and go without ending the pty.
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.path = os.ttyname(self._slave)
        self._input = b""
        self._arrived = asyncio.Event()
        asyncio.get_running_loop().add_reader(self._master, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._master)
        os.close(self._master)
        os.close(self._slave)

    def write(self, data: bytes) -> None:
        if not self._behaviour.hung:
            with suppress(BlockingIOError):  # nobody is reading
                os.write(self._master, data)

    def say(self, *lines: str) -> None:
        self.write("".join(f"\r\n{line}\r\n" for line in lines).encode("latin-1"))

    async def command(self) -> str:
        """The next command, without its AT."""
        while True:
            while b"\r" not in self._input:
                await self._more()
            line, _, self._input = self._input.partition(b"\r")
            if match := re.search(rb"(?:AT|at)([ -~]*)$", line[-300:]):
                command = match[1].decode().upper()
                self._behaviour.commands.append(command)
                return command

    async def data(self) -> tuple[bytes, bytes]:
        """What comes before a DLE code that ends data, and that code."""
        end = 0
        while True:
            match = _DATA.match(self._input, end)
            end = match.end() if match else end
            if end + 2 <= len(self._input):
                break
            await self._more()
        data, code = self._input[:end], self._input[end + 1 : end + 2]
        self._input = self._input[end + 2 :]
        return data.replace(b"\x10\x10", b"\x10"), code

    async def page(self, prompt: bytes = b"") -> tuple[bytes, bytes] | None:
        """Says CONNECT and takes a page. None if the line drops."""
        fault = self._behaviour.fault(Step.DATA)
        self.write(b"\r\nCONNECT\r\n" + (XOFF if fault is Fault.XOFF else prompt))
        if fault is Fault.NO_CARRIER:
            return None
        if fault is Fault.XOFF:
            await asyncio.sleep(0.3)
            self._input = self._input[-2:]
            self.write(XON)
        page = await self.data()
        await asyncio.sleep(self._behaviour.page_seconds)
        return page

    async def interrupted(self, seconds: float | None) -> bool:
        """Wait, unless a byte comes first; that byte is swallowed."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self._input:
                    await self._more()
        byte, self._input = self._input[:1], self._input[1:]
        return bool(byte)

    async def _more(self) -> None:
        self._arrived.clear()
        await self._arrived.wait()

    def _read(self) -> None:
        with suppress(BlockingIOError):
            data = os.read(self._master, 65536)
            if not self._behaviour.hung and len(self._input) < MAX_BYTES:
                self._input += data
                self._arrived.set()
