"""The stub modem's command interpreter. It dials into `Phones` and nowhere else."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from relayd.channels.fax.stubs.modem.behaviour import Behaviour, Fault, Step
from relayd.channels.fax.stubs.modem.class1 import MODULATIONS, Class1Call
from relayd.channels.fax.stubs.modem.class2 import Class2Call
from relayd.channels.fax.stubs.modem.machine import Machine
from relayd.channels.fax.stubs.modem.terminal import Terminal
from relayd.stubs.phones import Phones, Ring

# The settings that each class has. Any other extended command is an error.
SETTINGS = {
    "2": {"+FDCC", "+FDIS", "+FLID", "+FBOR", "+FCR", "+FAA", "+FSPL", "+FLPL", "+FCIG"},
    "2.0": {"+FCC", "+FIS", "+FLI", "+FBO", "+FCR", "+FAA", "+FNR", "+FSP", "+FLP", "+FPI"},
}


@asynccontextmanager
async def modem_stub(
    out: Path, phones: Phones, behaviour: Behaviour | None = None
) -> AsyncIterator[str]:
    """Yields the modem's device. Each fax lands in `out` as NUMBER.tif, NUMBER-2.tif, ..."""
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
