"""A call through the stub as a Class 2 or 2.0 modem, which only reports how T.30 went."""

from relayd.channels.fax.stubs.modem.behaviour import Fault, Step
from relayd.channels.fax.stubs.modem.machine import LENGTHS, Machine
from relayd.channels.fax.stubs.modem.terminal import XON, Terminal

SCAN_TIMES = {0: 0, 5: 1, 10: 3, 20: 5, 40: 7}
# Why a call ended, as Class 2 and as Class 2.0 say it.
NORMAL, ABORTED, NO_GREETING = ("0", "00"), ("2", "02"), ("11", "11")
NO_TRAINING, LOST_IN_PAGE, NO_VERDICT = ("25", "25"), ("40", "40"), ("54", "54")
FATAL = (Fault.DCN, Fault.SILENCE, Fault.NO_CARRIER, Fault.HANG)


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
        """False if this is no command of a call."""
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
