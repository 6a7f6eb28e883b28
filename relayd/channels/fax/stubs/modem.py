"""A fax modem of Class 1, 2 or 2.0 on a pty. It dials into `Phones` and nowhere else."""

import asyncio
import binascii
import os
import re
import tty
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from relayd.channels.fax.stubs.machine import (
    GARBLED,
    LENGTHS,
    SPEEDS,
    Behaviour,
    Fault,
    Machine,
    Step,
)
from relayd.stubs.phones import Phones, Ring

MAX_BYTES = 8 * 1024 * 1024  # unread; a page of noise is about 1 MB
XON, XOFF = b"\x11", b"\x13"
_DATA = re.compile(rb"(?>[^\x10]++|\x10[^\x03,.;])*+")

MODULATIONS = sorted({modulation for _, *both in SPEEDS.values() for modulation in both})

SCAN_TIMES = {0: 0, 5: 1, 10: 3, 20: 5, 40: 7}
# Why a call ended, as Class 2 and as Class 2.0 say it.
NORMAL, ABORTED, NO_GREETING = ("0", "00"), ("2", "02"), ("11", "11")
NO_TRAINING, LOST_IN_PAGE, NO_VERDICT = ("25", "25"), ("40", "40"), ("54", "54")
FATAL = (Fault.DCN, Fault.SILENCE, Fault.NO_CARRIER, Fault.HANG)

# The settings that each class has. Any other extended command is an error.
SETTINGS = {
    "2": {"+FDCC", "+FDIS", "+FLID", "+FBOR", "+FCR", "+FAA", "+FSPL", "+FLPL", "+FCIG"},
    "2.0": {"+FCC", "+FIS", "+FLI", "+FBO", "+FCR", "+FAA", "+FNR", "+FSP", "+FLP", "+FPI"},
}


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
        """Read the next command, without its AT."""
        while True:
            while b"\r" not in self._input:
                await self._more()
            line, _, self._input = self._input.partition(b"\r")
            if match := re.search(rb"(?:AT|at)([ -~]*)$", line[-300:]):
                command = match[1].decode().upper()
                self._behaviour.commands.append(command)
                return command

    async def data(self) -> tuple[bytes, bytes]:
        """Read up to a DLE code that ends data. Return the data and that code."""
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
        """Say CONNECT and take a page. None if the line drops."""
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
        """Carry out a command of a call. Return False for any other command."""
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
            self._terminal.say(*(("CONNECT", "OK") if self._machine.late else ("OK",)))
            return
        frame = self._machine.to_say.pop(0)
        checksum = binascii.crc_hqx(_mirror(frame), 0xFFFF) ^ 0xFFFF
        can = self._machine.behaviour
        checksum ^= frame == GARBLED
        whole = b"\x7e" * can.frame_flags + frame
        whole += _mirror(checksum.to_bytes(2)) if can.checksums else b""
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


class Class2Call:
    def __init__(
        self, terminal: Terminal, machine: Machine, limits: str, *, two_point_zero: bool
    ) -> None:
        self._terminal = terminal
        self._machine = machine
        self._can = machine.behaviour
        self._new = two_point_zero
        _, own, _, _, _, ecm, *_ = [*limits.split(","), *[""] * 6]
        self._ecm = int(ecm) if ecm.isdigit() and self._can.ecm else 0
        self._speed = min(int(own) if own.isdigit() else 5, self._can.rate // 2400 - 1)
        self._trained = False
        self._page = b""
        self.over = False
        self.page_status = 1  # the answer to +FPS?

    async def connect(self) -> None:
        self._terminal.say("+FCO" if self._new else "+FCON")
        if self._can.fault(Step.GREETING) in FATAL:
            self._end(NO_GREETING)
            return
        self._terminal.say(
            f'{"+FCI" if self._new else "+FCSI"}:"{self._machine.id:>20}"',
            f"{'+FIS' if self._new else '+FDIS'}:{self._terms(self._can.rate // 2400 - 1)}",
            "OK",
        )

    async def obey(self, name: str, value: str) -> bool:
        """Carry out a command of a call. Return False for any other command."""
        if name == "+FDT":
            await self._take_page()
        elif name == "+FET" and not self._new:
            await self._end_page(last=value == "2")
        elif name == ("+FKS" if self._new else "+FK"):
            self._end(ABORTED)
        else:
            return False
        return True

    async def _take_page(self) -> None:
        while not self._trained:
            fault = self._can.fault(Step.TRAINING)
            if fault in FATAL or (fault is Fault.FTT and not self._speed):
                self._end(NO_TRAINING)
                return
            if fault is Fault.FTT:
                self._speed -= 1
            else:
                self._trained = True
                self._terminal.say(f"{'+FCS' if self._new else '+FDCS'}:{self._terms(self._speed)}")
        page = await self._terminal.page(b"" if self._new else XON)
        if page is None:
            self._end(LOST_IN_PAGE)
            return
        self._page, code = page
        if self._new and code != b"\x03":
            await self._end_page(last=code == b".")
        else:
            self._terminal.say("OK")

    async def _end_page(self, *, last: bool) -> None:
        fault = self._can.fault(Step.PAGE)
        if fault in FATAL:
            self._end(NO_VERDICT)
            return
        rate = 0 if self._ecm else 2400 * (self._speed + 1)  # under ECM, rows need no filling
        good = fault is not Fault.RTN and await self._machine.print_page(
            self._page, "MH", rate, last=last
        )
        self.page_status = 1 if good else 2
        self._trained = good and fault is not Fault.RTP
        if not self._new:
            self._terminal.say(f"+FPTS:{1 if self._trained else 3 if good else 2}")
        if good and last:
            self._end(NORMAL)
        else:
            self._terminal.say("ERROR" if self._new and not (good or self._can.always_ok) else "OK")

    def _terms(self, speed: int) -> str:
        length, scan_time = LENGTHS[self._can.length], SCAN_TIMES[self._can.row_ms]
        return f"0,{speed},0,{length},0,{self._ecm},0,{scan_time}"

    def _end(self, cause: tuple[str, str]) -> None:
        self.over = True
        self._terminal.say(f"+FHS:{cause[1]}" if self._new else f"+FHNG:{cause[0]}", "OK")


@asynccontextmanager
async def modem_stub(
    out: Path, phones: Phones, behaviour: Behaviour | None = None
) -> AsyncIterator[str]:
    """Run a modem and yield its device. Faxes go to `out` as NUMBER.tif, NUMBER-2.tif, ..."""
    behaviour = behaviour or Behaviour()
    terminal = Terminal(behaviour)
    task = asyncio.create_task(_Modem(terminal, behaviour, phones, out).run())
    try:
        yield terminal.path
    finally:
        task.cancel()
        await asyncio.wait([task])
        terminal.close()
        if not task.cancelled():
            task.result()


class _Modem:
    def __init__(self, terminal: Terminal, behaviour: Behaviour, phones: Phones, out: Path) -> None:
        self._terminal = terminal
        self._behaviour = behaviour
        self._phones = phones
        self._out = out
        self._class = "0"
        self._settings: dict[str, str] = {}
        self._call: Class1Call | Class2Call | None = None

    async def run(self) -> None:
        while True:
            command = await self._terminal.command()
            name, _, value = command.partition("=")
            if name == "+FRS" and self._behaviour.resets_on_frs:
                command = "Z"
            elif self._call and not self._call.over and await self._call.obey(name, value):
                continue
            if command.startswith("D"):
                await self._dial(re.sub(r"\D", "", command))
            else:
                self._terminal.say(*self._answer(command, name, value))

    def _answer(self, command: str, name: str, value: str) -> list[str]:
        if command in ("H", "H0", "Z"):
            self._call = None
            if command == "Z":
                self._class, self._settings = "0", {}
        elif command == "+FCLASS?":
            return [self._class, "OK"]
        elif command == "+FCLASS=?":
            return [self._behaviour.classes, "OK"]
        elif name == "+FCLASS" and value in self._behaviour.classes.split(","):
            self._class = value
        elif command == "+FTM=?" and self._class == "1":
            return [",".join(map(str, MODULATIONS)), "OK"]
        elif name.rstrip("?") in SETTINGS.get(self._class, ()):
            if value == "?":
                return [self._behaviour.limits if name.endswith(("CC", "IS")) else "(0,1)", "OK"]
            if name.endswith("?"):
                return [self._settings.get(name[:-1], "0,5,0,2,0,0,0,0"), "OK"]
            self._settings[name] = value
        elif command in ("I3", "+FMFR?", "+FMDL?", "+FREV?", "+FMI?", "+FMM?", "+FMR?"):
            return [self._behaviour.identity, "OK"]
        elif command == "+FPS?" and isinstance(self._call, Class2Call):
            return [str(self._call.page_status), "OK"]
        elif command.startswith("+") and name not in ("+IFC", "+FLO", "+FIP"):
            return ["ERROR"]
        return ["OK"]

    async def _dial(self, number: str) -> None:
        fault = self._behaviour.fault(Step.DIAL)
        if fault in (Fault.NO_DIALTONE, Fault.HANG, Fault.BARRED):
            self._terminal.say("DIALING DISABLED" if fault is Fault.BARRED else "NO DIALTONE")
            return
        if fault is Fault.NO_LOOP_CURRENT:
            self._terminal.say("+FHNG:3" if self._class == "2" else "+FHS:03", "OK")
            return
        ring = self._phones.ring(number)
        # All of a call's simulated time passes here; a busy tone comes sooner than an answer.
        seconds = self._phones.call_seconds * (0.25 if ring is Ring.BUSY else 1)
        aborted = await self._terminal.interrupted(seconds)
        if aborted or fault is Fault.NO_CARRIER or self._class == "0":
            self._terminal.say("NO CARRIER")
        elif ring is not Ring.ANSWER:
            self._terminal.say(ring.upper())
        else:
            machine = Machine(self._behaviour, number, self._out)
            machine.wrong_carriers = int(fault is Fault.WRONG_CARRIER)
            if self._class == "1":
                self._call = Class1Call(self._terminal, machine)
            else:
                new = self._class == "2.0"
                limits = self._settings.get("+FCC" if new else "+FDCC", "")
                self._call = Class2Call(self._terminal, machine, limits, two_point_zero=new)
            await self._call.connect()
