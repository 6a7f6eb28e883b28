"""A modem as a fax route, from opening its port to hanging up.

`Modem` and `Line` block. They run on a thread of their own, so that nothing on the event loop can
disturb the timing of a call. After each use the modem is on hook and ready, or its port is closed.
"""

import asyncio
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from time import monotonic

from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.fax import jbig
from relayd.channels.fax.document import Document
from relayd.channels.fax.modem.at import DLE, ETX, XON, Dialogue, classes
from relayd.channels.fax.modem.call import BarredError, Call, CallError, HangUp, ModemError
from relayd.channels.fax.modem.class1 import Class1
from relayd.channels.fax.modem.class2 import Class2
from relayd.channels.fax.modem.hdlc import ResetByFrsError
from relayd.channels.fax.modem.port import open_port
from relayd.channels.fax.modem.settings import ModemSettings, choose_quirks
from relayd.channels.fax.modem.t30 import Frame, Signal
from relayd.channels.fax.numbers import Coding, Numbers
from relayd.threads import Cancelled

# Anything else could end the dial command and start another.
_DIALLABLE = re.compile(r"[0-9*#+,WwPpTt!@]{1,100}")

CLASSES = ("1", "2.0", "2")  # Class 1 first: with it, T.30 is ours and not the firmware's
PLAIN_RESULTS = "ATE0V1Q0"
# No answering; tell busy from no dial tone; wait a minute for a fax; hang up when DTR drops.
WISHES = ("ATS0=0", "ATX4", "ATS7=60", "AT&D2")
FLOW_COMMANDS = {"xonxoff": ("AT+IFC=1,1", "AT&K4"), "rtscts": ("AT+IFC=2,2", "AT&K3")}
IDENTITY_QUESTIONS = ("ATI3", "ATI0", "AT+GMI")  # no one of them suits every modem
DRAIN_SECONDS = 8.0  # for what a modem holds of an abandoned page
# Ends a page, and since it is also a final frame (DCN), a turn of frames. The XON is for a modem
# that was doing neither and took the second byte for XOFF.
END_DATA = Frame(Signal.DCN).encode() + DLE + ETX + XON


class ModemRoute(Route[Document]):
    interruptible = True
    exclusive = True

    def __init__(
        self,
        settings: ModemSettings,
        station_id: str,
        dial: Callable[[str], str],
        numbers: Numbers | None = None,
    ) -> None:
        self.name = settings.name
        self.settings = settings
        self._dial = dial
        self._numbers = numbers or Numbers()
        self._line = Line(settings, station_id)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=f"modem {settings.name}")
        self._probing: asyncio.Future[Outcome] | None = None
        self._calls: set[threading.Event] = set()  # setting one hangs its call up
        self._closed = False

    def serves(self, address: str) -> bool:
        return self._numbers.serves(self, address)

    async def send(self, payload: Document, job: Job) -> Outcome:
        number = re.sub(r"[ ().-]", "", self._dial(job.address))
        if not _DIALLABLE.fullmatch(number):
            # Not the route's fault: it would be taken out, and the number would never fail.
            return Outcome(Verdict.TRY_LATER, f"{number[:100]!r} cannot be dialled")
        cancelled = Cancelled()
        self._calls.add(cancelled)
        try:
            if self._probing and not self._probing.done():
                # The probe is doing just what this call would have to do first.
                probed = await asyncio.shield(self._probing)
                if probed.verdict is Verdict.ROUTE_DOWN:
                    return probed
            call = Call(await self._numbers.limits(job, payload))
            outcome = await self._run(lambda: self._line.send(number, payload, call, cancelled))
            trace = call.trace if call.answered else ()
            return await self._numbers.conclude(self, job, call.limits, outcome, trace)
        finally:
            cancelled.set()  # whatever comes next queues behind the hang-up
            self._calls.discard(cancelled)

    async def probe(self) -> Outcome:
        if self._calls:
            return Outcome(Verdict.ACCEPTED, "in a call")
        if not self._probing or self._probing.done():
            self._probing = asyncio.ensure_future(self._run(self._line.probe))
        return self._numbers.note_health(self, await asyncio.shield(self._probing))

    async def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._numbers.retire(self)
        for cancelled in self._calls:
            cancelled.set()
        closing = asyncio.wrap_future(self._thread.submit(self._line.close))
        self._thread.shutdown(wait=False)
        await asyncio.shield(closing)

    async def _run(self, work: Callable[[], Outcome]) -> Outcome:
        if self._closed:
            return Outcome(Verdict.ROUTE_DOWN, "this line has been closed")
        return await asyncio.wrap_future(self._thread.submit(work))


class Modem:
    """An open, reset modem in a fax class."""

    def __init__(self, settings: ModemSettings, station_id: str) -> None:
        self._settings = settings
        self.at = Dialogue(open_port(settings))
        try:
            self._reset()
            self.identity = self._identify()
            self.family, self.quirks = choose_quirks(self.identity, settings)
            self._set_up()
            self.fax_class = self._choose_class()
            self.at.require(f"AT+FCLASS={self.fax_class}")
            self.sender = (
                Class1(self.at, settings, self.quirks, station_id)
                if self.fax_class == "1"
                else Class2(self.at, settings, station_id, two_point_zero=self.fax_class == "2.0")
            )
            self._prepare()
        except BaseException:
            self.at.port.close()
            raise

    def describe(self) -> str:
        best = self.sender.best
        terms = f"{best.coding} {'with' if best.ecm else 'without'} ECM"
        if best.coding is Coding.MMR and self._settings.jbig and not jbig.available():
            terms += " (install libjbig0 for shorter calls)"
        name = f'"{self.identity}"' if self.identity else "it gives no name"
        family = f" ({self.family} family)" if self.family else ""
        chosen = str(self.quirks) or "no quirks"
        kind = f"Class {self.fax_class} modem, up to {best.rate} bit/s"
        return f"{kind}, {terms}; {name}{family}: {chosen}"

    def check(self) -> None:
        """Check that the modem still answers, and bring its replies back in step."""
        self.at.forget()
        deadline = monotonic() + 1.0
        self.at.start("AT+FCLASS?")
        while (reply := self.at.reply(deadline - monotonic())).result and monotonic() < deadline:
            if reply.lines:
                break
        if not reply.ok or classes(reply.text) != {self.fax_class}:
            raise ModemError("the modem does not answer, or has left its fax class")

    def hang_up(self) -> None:
        at = self.at
        if at.in_data:
            at.port.discard_output()
        at.port.obey_xoff(False)  # the XON may never come
        if at.in_data:
            at.port.drop_dtr()
            self._get_attention(DRAIN_SECONDS, END_DATA)
        elif at.busy:
            at.abort()
        at.in_data = False
        self.sender.end_call()
        at.forget()
        if not at.command("ATH0", 5.0).ok:
            self._get_attention(2.0)
            at.require("ATH0")
        at.require(f"AT+FCLASS={self.fax_class}")  # some modems leave it with each call
        self._prepare()

    def _reset(self) -> None:
        at = self.at
        try:
            self._get_attention(2.0, END_DATA)  # a process may have died in the middle of a call
        except ModemError:
            at.port.drop_dtr()
            at.pause(1.1)  # "+++" ends a data call only with a second of silence around it
            at.write(b"+++")
            at.pause(1.1)
            self._get_attention(1.0)
        at.command("ATH0")
        at.command("ATZ")  # the stored profile may turn results off
        self._get_attention(3.0)
        for command in WISHES:
            at.command(command)

    def _identify(self) -> str:
        answers = [self.at.command(question, 1.0) for question in IDENTITY_QUESTIONS]
        if any(answer.result is None for answer in answers):
            self._get_attention(2.0)
        return " / ".join(
            dict.fromkeys(each.text[:80] for each in answers if each.ok and each.text)
        )

    def _set_up(self) -> None:
        at = self.at
        for command in FLOW_COMMANDS[self.quirks.flow_control]:
            if at.command(command).ok:
                break
        if self.quirks.flow_control == "rtscts":
            at.port.use_rtscts()
        for command in self._settings.init:
            at.require(command)

    def _get_attention(self, seconds: float, first: bytes = b"") -> None:
        deadline = monotonic() + seconds
        while monotonic() < deadline:
            self.at.forget()
            self.at.write(first, deadline + 1)
            if self.at.command(PLAIN_RESULTS, 0.5).ok:
                self._catch_up()
                return
            self.at.pause(0.05)
        raise ModemError("the modem does not answer; check its power, its cable and baud")

    def _catch_up(self) -> None:
        """Skip to a reply that must be new, since an OK may have been an earlier command's."""
        reply = self.at.command("AT+FCLASS?", 0.5)
        for _ in range(20):
            if reply.result is None or classes(reply.text):
                return
            reply = self.at.reply(0.5)

    def _choose_class(self) -> str:
        if self._settings.fax_class != "auto":
            return self._settings.fax_class
        offered = classes(self.at.command("AT+FCLASS=?").text)
        for fax_class in CLASSES:
            if fax_class in offered:
                return fax_class
        raise ModemError("the modem has no fax class 1, 2 or 2.0; use a fax modem")

    def _prepare(self) -> None:
        # In fax mode this one governs, where a modem has it.
        self.at.command("AT+FLO=1" if self.quirks.flow_control == "xonxoff" else "AT+FLO=2")
        # Only what an administrator asked for must succeed: a family's command is our guess.
        send = self.at.command if self._settings.fax_init is None else self.at.require
        for command in self.quirks.fax_init:
            send(command)
        self.sender.prepare()


class Line:
    def __init__(self, settings: ModemSettings, station_id: str) -> None:
        self._settings = settings
        self._station_id = station_id
        self._modem: Modem | None = None

    def probe(self) -> Outcome:
        try:
            modem = self._ready()
        except ModemError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        return Outcome(Verdict.ACCEPTED, modem.describe())

    def send(
        self, number: str, document: Document, call: Call, cancelled: threading.Event
    ) -> Outcome:
        try:
            modem = self._ready()
        except ModemError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        call.note(f"dialling on: {modem.describe()}")
        failure: Exception | None = None
        try:
            with modem.at.interrupted_by(cancelled):
                modem.sender.send(number, document, call)
        except (CallError, ModemError, HangUp) as error:
            failure = error
            call.note(f"failed: {error}")
        finally:
            try:
                modem.hang_up()
            except ModemError:
                self.close()  # the call still counts; the next use resets the modem, or reports it
        if isinstance(failure, ResetByFrsError):
            self._settings = self._settings.model_copy(update={"use_frs": False})
        if isinstance(failure, ModemError):
            self.close()
        return _outcome(call, failure)

    def close(self) -> None:
        if self._modem:
            self._modem.at.port.close()
            self._modem = None

    def _ready(self) -> Modem:
        if self._modem:
            with suppress(ModemError):
                self._modem.check()
                return self._modem
            self.close()
        self._modem = Modem(self._settings, self._station_id)
        return self._modem


def _outcome(call: Call, failure: Exception | None) -> Outcome:
    facts = call.facts
    if call.confirmed_at:  # whatever happened afterwards
        pages = "1 page" if facts["pages"] == 1 else f"{facts['pages']} pages"
        detail = f"{pages} confirmed at {facts['rate']} bit/s"
        doubt = call.doubt if facts["ecm"] else "no error correction"
        detail += f" (unverified: {doubt})" if doubt else ""
        at, repeated = call.confirmed_at, call.repeated
        return Outcome(Verdict.ACCEPTED, detail, at, facts, verified=not doubt, repeated=repeated)
    if isinstance(failure, BarredError):
        facts["barred"] = True
    elif isinstance(failure, CallError) and call.negotiated:
        facts["failed_in"] = "page" if call.page_started else "training"
    if call.page_started:
        verdict = Verdict.UNKNOWN
    else:
        verdict = Verdict.TRY_LATER if isinstance(failure, CallError) else Verdict.ROUTE_DOWN
    return Outcome(verdict, str(failure), facts=facts)
