"""A call through the stub as a Class 1 modem, which passes frames and data on as they are."""

import binascii

from relayd.channels.fax.stubs.modem.machine import GARBLED, SPEEDS, Machine
from relayd.channels.fax.stubs.modem.terminal import Terminal

MODULATIONS = sorted({modulation for _, *both in SPEEDS.values() for modulation in both})


def _mirror(data: bytes) -> bytes:
    return bytes(int(f"{byte:08b}"[::-1], 2) for byte in data)


class Class1Call:
    def __init__(self, terminal: Terminal, machine: Machine) -> None:
        self._terminal = terminal
        self._machine = machine
        self._after_dcs = False
        self.over = False

    async def connect(self) -> None:
        if self._machine.greet():
            await self._receive()
        else:
            self.over = True
            self._terminal.say("CONNECT", "NO CARRIER")

    async def obey(self, name: str, value: str) -> bool:
        """False if this is no command of a call."""
        if name in ("+FTS", "+FRS"):
            self._terminal.say("OK")
        elif (name, value) == ("+FRH", "3"):
            await self._receive()
        elif (name, value) == ("+FTH", "3"):
            await self._send_frames()
        elif name == "+FTM" and value in map(str, MODULATIONS):
            await self._send_data(int(value))
        else:
            return False
        return True

    async def _receive(self) -> None:
        if self._machine.wrong_carriers:
            self._machine.wrong_carriers -= 1
            self._terminal.say("+FCERROR")
            return
        if self._machine.false_starts:
            self._terminal.write(b"\r\nCONNECT\r\n" + self._machine.false_starts.pop() + b"\r\n")
            return
        if not self._machine.to_say:
            await self._terminal.interrupted(None)
            self._terminal.say(*["CONNECT"] * self._machine.late, "OK")
            return
        frame = self._machine.to_say.pop(0)
        checksum = binascii.crc_hqx(_mirror(frame), 0xFFFF) ^ 0xFFFF
        can = self._machine.behaviour
        checksum ^= frame == GARBLED
        whole = b"\x7e" * can.frame_flags + frame + _mirror(checksum.to_bytes(2)) * can.checksums
        self._terminal.say("CONNECT")
        self._terminal.write(whole.replace(b"\x10", b"\x10\x10") + b"\x10\x03")
        self._terminal.say("ERROR" if frame == GARBLED else "OK")

    async def _send_frames(self) -> None:
        while True:
            self._terminal.say("CONNECT")
            frame, _ = await self._terminal.data()
            if len(frame) < 3:
                break
            await self._machine.hear_frame(frame)
            self._after_dcs = frame[2] == 0x83
            if frame[1] & 0x10:
                break
        self._terminal.say("OK")

    async def _send_data(self, modulation: int) -> None:
        if self._after_dcs:
            self._terminal.say("CONNECT")
            data, _ = await self._terminal.data()
        elif page := await self._terminal.page():
            data, _ = page
        else:
            self.over = True
            self._terminal.say("NO CARRIER")
            return
        self._after_dcs = False
        self._machine.hear_data(data, modulation)
        self._terminal.say("OK")
