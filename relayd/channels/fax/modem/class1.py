"""The calling side of T.30, for Class 1 modems, which only make the sounds.

A page counts once the far end has confirmed it, and never before. The call's budget ends every
loop.
"""

from contextlib import suppress
from time import monotonic

from relayd import clock
from relayd.channels.fax import jbig
from relayd.channels.fax.document import Document
from relayd.channels.fax.modem import t30
from relayd.channels.fax.modem.at import DIAL_SECONDS, Dialogue, numbers
from relayd.channels.fax.modem.call import PAGE_TRIES, Budget, Call, CallError, ModemError
from relayd.channels.fax.modem.coding import Block, Page, code_ahead, pages_for
from relayd.channels.fax.modem.hdlc import Hdlc
from relayd.channels.fax.modem.settings import ModemSettings, Quirks
from relayd.channels.fax.modem.t30 import Frame, Signal, Speed, Terms
from relayd.channels.fax.numbers import Coding, Limits

T1 = 35.0  # seconds for the far end to say what it can do
T4 = 3.4  # for it to start an answer
T5 = 60.0  # for it to become ready again
SILENT_TRIES = 3  # of a command, in a row, with nothing at all heard
SILENT_TRIES_ON_A_POOR_LINE = 6
COMMAND_TRIES = 12  # while the far end is heard
ROUNDS_PER_SPEED = 4  # of ECM corrections; T.30 then demands CTC
PAGE_TAIL = bytes(20)  # some modems drop the carrier before the last bytes are out
CAREFUL_LEAD_IN_MS = 40  # for a number whose calls have failed

CONFIRMED = (Signal.MCF, Signal.RTP, Signal.PIP)
REFUSED = (Signal.RTN, Signal.PIN)
# Answers to the end of a page from a far end that is still at an earlier step.
AWAITS_DATA = (Signal.CFR, Signal.CTR)
AWAITS_TRAINING = (Signal.DIS, Signal.FTT)
AFTER_PAGE = (*CONFIRMED, *REFUSED, *AWAITS_DATA, *AWAITS_TRAINING)


class Class1:
    def __init__(
        self, at: Dialogue, settings: ModemSettings, quirks: Quirks, station_id: str
    ) -> None:
        self._at = at
        self._quirks = quirks
        self._station_id = station_id
        known = numbers(at.require("AT+FTM=?").text)
        self._speeds = [
            speed
            for speed in t30.SPEEDS
            if {speed.long_training, speed.short_training} <= known
            and speed.rate <= settings.max_rate
        ]
        if not self._speeds:
            raise ModemError("the modem lists no fax speed that max_rate allows")
        use_jbig = settings.ecm and settings.jbig and jbig.available()
        coding = Coding.JBIG if use_jbig else Coding.MMR if settings.ecm else Coding.MR
        self.best = Limits(self._speeds[0].rate, coding, settings.ecm)

    def prepare(self) -> None:
        """A Class 1 modem keeps no settings for a call."""

    def send(self, number: str, document: Document, call: Call) -> None:
        limits = call.limits.within(self.best)
        self._at.dial(number)
        code_ahead(document, limits.coding)
        result = self._at.reply(DIAL_SECONDS).result
        # +FCERROR leaves the call up: a machine that takes data calls too tries that carrier first.
        if result not in ("CONNECT", "+FCERROR"):
            raise self._at.dial_failure(result)
        call.answered = True
        call.note(f"answered ({result})")
        link = Hdlc(self._at, self._quirks, call)
        try:
            dis = _await_dis(link, call, connected=result == "CONNECT")
            terms = t30.negotiate(dis, self._speeds, ecm=limits.ecm, best=limits.coding)
            if terms is None:
                raise CallError("the far end cannot receive now; it may be out of paper")
            if not terms.speeds:
                raise CallError("the far end has no speed in common with this modem")
            lead_in_ms = self._quirks.lead_in_ms
            if call.limits.coding is not Coding.JBIG:
                lead_in_ms = max(lead_in_ms, CAREFUL_LEAD_IN_MS)
            _Transfer(link, terms, self._station_id, lead_in_ms, call).run(document)
        except _Disconnected:
            raise
        except CallError:
            self._say_goodbye(link)
            raise
        self._say_goodbye(link)

    def end_call(self) -> None:
        """Hanging up is enough."""

    def _say_goodbye(self, link: Hdlc) -> None:
        if not self._at.in_data:
            with suppress(CallError):
                link.say([Frame(Signal.DCN)])


class _Disconnected(CallError):
    def __init__(self, when: str) -> None:
        super().__init__(f"the far end hung up {when} (DCN)")


def _await_dis(link: Hdlc, call: Call, *, connected: bool) -> bytes:
    """A CONNECT that ends dialling also opens the first frame."""
    deadline = monotonic() + T1
    while (left := deadline - monotonic()) > 0:
        for frame in link.listen(left, connected=connected):
            if frame.signal == Signal.CSI and (remote_id := t30.parse_id(frame.data)):
                call.facts["remote_id"] = remote_id
            elif frame.signal == Signal.DIS:
                return frame.data
            elif frame.signal == Signal.DCN:
                raise _Disconnected("at once")
        connected = False
    raise CallError("the far end never said what it can receive (no DIS)")


class _Transfer:
    """From the first training to the last confirmation."""

    def __init__(
        self, link: Hdlc, terms: Terms, station_id: str, lead_in_ms: int, call: Call
    ) -> None:
        self._link = link
        self._terms = terms
        self._station_id = station_id
        self._lead_in_ms = lead_in_ms
        self._call = call
        self._budget = Budget()
        allowed = [speed for speed in terms.speeds if speed.rate <= call.limits.rate]
        self._speeds = allowed or [terms.speeds[-1]]
        self._trained = False
        self._silences = 0  # in a row

    @property
    def _speed(self) -> Speed:
        return self._speeds[0]

    def run(self, document: Document) -> None:
        call, terms = self._call, self._terms
        pages = pages_for(document, terms.length)
        call.negotiated = True
        call.facts |= {"coding": terms.coding.value, "ecm": terms.ecm, "pages": 0}
        call.note(f"chose {terms.coding} {'with' if terms.ecm else 'without'} ECM")
        for index, page in enumerate(pages):
            ending = Signal.EOP if index + 1 == len(pages) else Signal.MPS
            self._deliver(page, index, ending)
            self._budget.progress()
            call.facts["pages"] = index + 1
        call.confirmed_at = clock.now()

    def _deliver(self, page: Page, index: int, ending: Signal) -> None:
        refusals = sent = 0
        while refusals < PAGE_TRIES:
            if not self._trained:
                self._train()
            if self._terms.ecm:
                answer = self._send_blocks(page, index, ending, first=not sent)
            else:
                rows = page.rows(self._terms.coding, self._speed.rate, self._terms.row_ms)
                if not sent:
                    self._budget.add_page(self._seconds(rows))
                self._send_data(rows + PAGE_TAIL, f"page {index + 1}")
                answer = self._ask(Frame(ending), *AFTER_PAGE).signal
            sent += 1
            self._trained = answer in (Signal.MCF, *AWAITS_DATA)
            if answer in CONFIRMED:
                return
            refusals += answer in REFUSED
            self._call.repeated |= answer in AWAITS_TRAINING
            if answer in (*REFUSED, Signal.FTT) or sent > 1:
                self._trained &= not self._slow_down()
        raise CallError(f"the far end refused page {index + 1} {PAGE_TRIES} times (RTN)")

    def _train(self) -> None:
        unanswered = tries = failures = 0
        while True:
            speed = self._speed
            frames = [Frame(Signal.DCS, self._terms.dcs(speed))]
            # A shorter turn is less often spoiled, and the page names its sender too.
            if self._station_id and not (tries and self._call.poor_line) and tries < 2:
                frames.insert(0, Frame(Signal.TSI, t30.encode_id(self._station_id), final=False))
            tries += 1
            self._budget.check()
            self._call.facts["rate"] = speed.rate
            self._link.say(frames)
            self._transmit(self._lead_in() + bytes(speed.rate * 3 // 16), "training", long=True)
            answer = self._answer("during training", Signal.CFR, Signal.FTT, Signal.CRP)
            if answer is None or answer.signal == Signal.CRP:
                unanswered += 1
                if self._is_hopeless(unanswered):
                    raise CallError("the far end did not answer the training")
                # Some machines keep quiet about a training that they cannot hear.
                if unanswered % 2 == 0 and not self._leave_v17() and not self._call.poor_line:
                    self._slow_down()
            elif answer.signal == Signal.CFR:
                self._trained = True
                return
            elif self._call.poor_line and not speed.v17 and (failures := failures + 1) % 2:
                continue  # a lost packet fails a training at any speed
            elif not self._slow_down() and not self._call.poor_line:
                raise CallError(f"training failed at every speed down to {speed.rate} bit/s (FTT)")

    def _send_blocks(self, page: Page, index: int, ending: Signal, *, first: bool) -> int:
        blocks = page.blocks(self._terms.coding)
        for number, block in enumerate(blocks):
            if first:
                self._budget.add_page(block.size * 8 / self._speed.rate)
            last = number + 1 == len(blocks)
            place = bytes([ending | 1 if last else 0, index % 256, number % 256])
            answer = self._send_block(block, place)
            if answer not in CONFIRMED:
                break
        return answer

    def _send_block(self, block: Block, place: bytes) -> int:
        """Repeat what was damaged until all is there. T.30 would let us skip it; we never do."""
        wanted = list(range(block.count))
        rounds = empty_maps = 0
        fruitless = 0  # rounds in a row that brought no new frame
        long = False
        while True:
            burst = self._lead_in() + block.burst(wanted, self._speed.rate)
            self._send_data(burst, f"page {place[1] + 1}, {len(wanted)} frames", long=long)
            answer = self._end_block(Frame(Signal.PPS, place + bytes([len(wanted) - 1])))
            long = answer.signal == Signal.CTR
            if answer.signal in AWAITS_DATA:
                continue
            if answer.signal != Signal.PPR:
                return answer.signal
            empty_maps = empty_maps + 1 if t30.names_no_frame(answer.data, block.count) else 0
            if empty_maps == 2:
                # Some machines say so of a good page. It is no proper confirmation.
                self._call.doubt = "it asked twice for a repeat of no frame"
                return Signal.MCF
            missing = t30.frames_to_repeat(answer.data, block.count)
            if len(missing) < len(wanted):
                fruitless = 0
                self._budget.progress()
                self._call.note_poor_line()
            else:
                fruitless += 1
            wanted = missing
            rounds += 1
            if rounds % ROUNDS_PER_SPEED == 0:
                self._continue_correcting(fruitless, nothing_arrived=len(wanted) == block.count)
                long = True

    def _continue_correcting(self, fruitless: int, *, nothing_arrived: bool) -> None:
        """A speed at which new frames still arrive is kept."""
        if fruitless > 1:
            slower = (nothing_arrived and self._leave_v17()) or self._slow_down()
            if not slower and fruitless >= 2 * ROUNDS_PER_SPEED:
                raise CallError("the page kept arriving damaged at every speed (PPR)")
        self._ask(Frame(Signal.CTC, self._terms.dcs(self._speed)[:2]), Signal.CTR)

    def _end_block(self, command: Frame) -> Frame:
        deadline = monotonic() + T5
        while monotonic() < deadline:
            answer = self._ask(command, *AFTER_PAGE, Signal.PPR, Signal.RNR)
            if answer.signal != Signal.RNR:
                return answer
            command = Frame(Signal.RR)
        raise CallError(f"the far end was not ready for {T5:.0f} s (RNR)")

    def _send_data(self, data: bytes, what: str, *, long: bool = False) -> None:
        self._budget.check(self._seconds(data))
        self._call.page_started = True
        self._call.facts["rate"] = self._speed.rate
        self._transmit(data, what, long=long)

    def _transmit(self, data: bytes, what: str, *, long: bool) -> None:
        speed, started = self._speed, monotonic()
        self._call.note(f"sent      {what}: {len(data)} bytes at {speed.rate} bit/s")
        self._link.send(data, speed.long_training if long else speed.short_training, speed.rate)
        self._budget.count_buffered(self._seconds(data) - (monotonic() - started))

    def _ask(self, command: Frame, *answers: Signal) -> Frame:
        tries = 0
        while not self._is_hopeless(tries):
            if tries:  # a page that has gone is always worth one question
                self._budget.check()
            tries += 1
            self._link.say([command])
            if answer := self._answer("before confirming the page", *answers):
                return answer
        raise CallError(f"the far end did not answer {Signal(command.signal).name}")

    def _answer(self, when: str, *answers: Signal) -> Frame | None:
        """None where the command has to be repeated."""
        deadline = monotonic() + T4
        heard = self._link.heard
        self._silences += 1
        while frames := self._link.listen(deadline - monotonic()):
            frame = frames[-1]
            if frame.signal == Signal.CRP:
                self._call.note_poor_line()
            if frame.signal in answers:
                self._silences = 0
                return frame
            if frame.signal == Signal.DCN:
                raise _Disconnected(when)
            if frame.signal in (Signal.CRP, Signal.DIS, Signal.PPR) or monotonic() > deadline:
                break
            # Anything else is likely the echo of our own command, with the answer still to come.
            heard += frame.signal in t30.CALLERS
        if self._link.heard > heard:
            self._silences = 0
        return None

    def _is_hopeless(self, tries: int) -> bool:
        silent_tries = SILENT_TRIES_ON_A_POOR_LINE if self._call.poor_line else SILENT_TRIES
        return tries >= COMMAND_TRIES or self._silences >= silent_tries

    def _lead_in(self) -> bytes:
        """Some receivers need 1 bits to lock on to, before a training's zeros or ECM's flags."""
        return b"\xff" * (self._speed.rate * self._lead_in_ms // 8000)

    def _seconds(self, data: bytes) -> float:
        return len(data) * 8 / self._speed.rate

    def _leave_v17(self) -> bool:
        """A line or a machine that is deaf to V.17 is so at both its speeds."""
        left = False
        while self._speed.v17 and self._slow_down():
            left = True
        return left

    def _slow_down(self) -> bool:
        if len(self._speeds) == 1:
            return False
        del self._speeds[0]
        self._call.facts["slowed"] = True
        return True
