"""A gateway's WMO socket that misbehaves on request."""

import socket
import struct
from contextlib import suppress
from enum import StrEnum

from relayd.channels.gts.stubs import tcp


class Fault(StrEnum):
    STALL = "stall"  # reads nothing
    DROP = "drop"  # loses the next message and resets the link, once
    GARBAGE = "garbage"  # talks, which no receiver should
    HANG_UP = "hang_up"  # closes in good order after each message
    DISCARD = "discard"  # reads the next message, loses it and closes in good order, once
    TURN_AWAY = "turn_away"  # closes each connection at once


class SocketStub(tcp.SocketStub):
    """Keeps each message in `messages`, and as a file if it has a folder `out`."""

    def __init__(self, out=None, fault=None, port=0):
        super().__init__(out)
        self.fault, self.port = fault, port
        self.messages = []
        self.connections = 0

    def close_links(self, *, reset=False):
        for writer in self.links:
            if reset:
                _reset(writer)
            writer.close()

    async def talk(self, reader, writer):
        self.connections += 1
        if self.fault is Fault.STALL:
            with suppress(ConnectionError):
                await writer.wait_closed()
        elif self.fault is not Fault.TURN_AWAY:
            await self._receive(reader, writer)

    async def _receive(self, reader, writer):
        while True:
            if self.fault is Fault.GARBAGE:
                writer.write(b"\xff\x00 this is no GTS message\r\n")
            if not (message := await tcp.read_message(reader)):
                return None
            if self.fault is Fault.DROP:
                self.fault = None
                return _reset(writer)
            if self.fault is Fault.DISCARD:
                self.fault = None
                return None
            self.messages.append(message)
            if self._out:
                await self.keep(message)
            if self.fault is Fault.HANG_UP:
                return None


def _reset(writer):
    if not writer.is_closing():
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()
