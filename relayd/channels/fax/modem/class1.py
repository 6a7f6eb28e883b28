"""The calling side of T.30, for Class 1 modems, which only make the sounds.

A page counts once the far end has confirmed it, and never before. Every loop is bounded.
"""

from contextlib import suppress
from time import monotonic
from weakref import WeakKeyDictionary

from relayd import clock
from relayd.channels.fax.document import Document
from relayd.channels.fax.modem import replies, t30
from relayd.channels.fax.modem.at import DIAL_SECONDS, Dialogue, dial_failure
from relayd.channels.fax.modem.call import PAGE_TRIES, Call, CallError, ModemError
from relayd.channels.fax.modem.coding import Block, Page, code_ahead, pages_for
from relayd.channels.fax.modem.hdlc import Hdlc
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.modem.t30 import Frame, Signal, Speed, Terms

T1 = 35.0  # seconds for the far end to say what it can do
T4 = 3.4  # for it to start an answer
T5 = 60.0  # for it to become ready again
COMMAND_TRIES = 3
ROUNDS_PER_SPEED = 4  # of ECM corrections; T.30 then demands CTC
PAGE_TAIL = bytes(20)  # some modems drop the carrier before the last bytes are out

CONFIRMED = (Signal.MCF, Signal.RTP, Signal.PIP)
REFUSED = (Signal.RTN, Signal.PIN)

# The numbers that broke off a V.17 training. The next call, on any line, would fare no better.
_without_v17: WeakKeyDictionary[Document, set[str]] = WeakKeyDictionary()


class Class1:
    def __init__(self, at: Dialogue, settings: ModemSettings, station_id: str) -> None:
        self._at = at
        self._ecm = settings.ecm
        self._station_id = station_id
        known = replies.numbers(at.require("AT+FTM=?").text)
        self._speeds = [
            speed
            for speed in t30.SPEEDS
            if {speed.long_training, speed.short_training} <= known
            and speed.rate <= settings.max_rate
        ]
        if not self._speeds:
            raise ModemError("the modem lists no fax speed that max_rate allows")
        self.top_rate = self._speeds[0].rate

    def prepare(self) -> None:
        """A Class 1 modem keeps no settings for a call."""

    def send(self, number: str, document: Document, call: Call) -> None:
        self._at.start(f"ATDT{number}")
        code_ahead(document)
        result = self._at.reply(DIAL_SECONDS).result
        # +FCERROR leaves the call up: a machine that takes data calls too tries that carrier first.
        if result not in ("CONNECT", "+FCERROR"):
            raise dial_failure(result)
        link = Hdlc(self._at)
        try:
            dis = _await_dis(link, call, connected=result == "CONNECT")
            terms = t30.negotiate(dis, self._speeds, ecm=self._ecm)
            if terms is None:
                raise CallError("the far end cannot receive now; it may be out of paper")
            if not terms.speeds:
                raise CallError("the far end has no speed in common with this modem")
            self._transfer(_Transfer(link, terms, self._station_id, call), number, document)
        except _Disconnected:
            raise
        except CallError:
            self._say_goodbye(link)
            raise
        self._say_goodbye(link)

    def end_call(self) -> None:
        """Hanging up is enough."""

    def _transfer(self, transfer: "_Transfer", number: str, document: Document) -> None:
        troubled = _without_v17.setdefault(document, set())
        if number in troubled:
            transfer.leave_v17()
        try:
            transfer.run(document)
        except CallError:
            if transfer.untrained_at_v17:
                troubled.add(number)
            raise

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

    def __init__(self, link: Hdlc, terms: Terms, station_id: str, call: Call) -> None:
        self._link = link
        self._terms = terms
        self._station_id = station_id
        self._call = call
        self._speeds = list(terms.speeds)
        self._trained = False

    @property
    def _speed(self) -> Speed:
        return self._speeds[0]

    @property
    def untrained_at_v17(self) -> bool:
        return self._speed.v17 and not self._trained

    def leave_v17(self) -> bool:
        """A line or a machine that is deaf to V.17 is so at both its speeds."""
        left = False
        while self._speed.v17 and self._slow_down():
            left = True
        return left

    def run(self, document: Document) -> None:
        pages = pages_for(document, self._terms.length)
        self._call.facts |= {"coding": self._terms.coding.value, "pages": 0}
        for index, page in enumerate(pages):
            ending = Signal.EOP if index + 1 == len(pages) else Signal.MPS
            self._deliver(page, index, ending)
            self._call.facts["pages"] = index + 1
        self._call.confirmed_at = clock.now()

    def _deliver(self, page: Page, index: int, ending: Signal) -> None:
        for _ in range(PAGE_TRIES):
            if not self._trained:
                self._train()
            if self._terms.ecm:
                answer = self._send_blocks(page, index, ending)
            else:
                rows = page.rows(self._terms.coding, self._speed.rate, self._terms.row_ms)
                self._send_data(rows + PAGE_TAIL)
                answer = self._ask(Frame(ending), *CONFIRMED, *REFUSED).signal
            self._trained = answer == Signal.MCF
            if answer in CONFIRMED:
                return
            self._slow_down()
        raise CallError(f"the far end refused page {index + 1} {PAGE_TRIES} times (RTN)")

    def _train(self) -> None:
        unanswered = 0
        while unanswered < COMMAND_TRIES:
            speed = self._speed
            frames = [Frame(Signal.DCS, self._terms.dcs(speed))]
            if self._station_id:
                frames.insert(0, Frame(Signal.TSI, t30.encode_id(self._station_id), final=False))
            self._link.say(frames)
            self._link.send(bytes(speed.rate * 3 // 16), speed.long_training, speed.rate)  # 1.5 s
            answer = self._answer("during training", Signal.CFR, Signal.FTT)
            if answer is None:  # silence, CRP, or DIS again
                unanswered += 1
                # Some machines keep quiet about a training that they cannot hear.
                if unanswered > 1 and not self.leave_v17():
                    self._slow_down()
            elif answer.signal == Signal.CFR:
                self._trained = True
                return
            elif not self._slow_down():
                raise CallError(f"training failed at every speed down to {speed.rate} bit/s (FTT)")
        raise CallError("the far end did not answer the training")

    def _send_blocks(self, page: Page, index: int, ending: Signal) -> int:
        blocks = page.blocks(self._terms.coding)
        for number, block in enumerate(blocks):
            last = number + 1 == len(blocks)
            place = bytes([ending | 1 if last else 0, index % 256, number % 256])
            answer = self._send_block(block, place)
            if answer in REFUSED:
                break
        return answer

    def _send_block(self, block: Block, place: bytes) -> int:
        """Repeat what was damaged until all is there. T.30 would let us skip it; we never do."""
        wanted = list(range(block.count))
        new_speed = False
        while True:
            for _ in range(ROUNDS_PER_SPEED):
                self._send_data(block.burst(wanted, self._speed.rate), long_training=new_speed)
                new_speed = False
                answer = self._end_block(Frame(Signal.PPS, place + bytes([len(wanted) - 1])))
                if answer.signal != Signal.PPR:
                    return answer.signal
                wanted = t30.frames_to_repeat(answer.data, block.count)
            nothing_arrived = len(wanted) == block.count
            if not (nothing_arrived and self.leave_v17()) and not self._slow_down():
                raise CallError("the page kept arriving damaged at every speed (PPR)")
            self._ask(Frame(Signal.CTC, self._terms.dcs(self._speed)[:2]), Signal.CTR)
            new_speed = True

    def _end_block(self, command: Frame) -> Frame:
        deadline = monotonic() + T5
        while monotonic() < deadline:
            answer = self._ask(command, *CONFIRMED, *REFUSED, Signal.PPR, Signal.RNR)
            if answer.signal != Signal.RNR:
                return answer
            command = Frame(Signal.RR)
        raise CallError(f"the far end was not ready for {T5:.0f} s (RNR)")

    def _send_data(self, data: bytes, *, long_training: bool = False) -> None:
        speed = self._speed
        self._call.page_started = True
        self._call.facts["rate"] = speed.rate
        modulation = speed.long_training if long_training else speed.short_training
        self._link.send(data, modulation, speed.rate)

    def _ask(self, command: Frame, *answers: Signal) -> Frame:
        for _ in range(COMMAND_TRIES):
            self._link.say([command])
            if answer := self._answer("before confirming the page", *answers):
                return answer
        raise CallError(f"the far end did not answer {Signal(command.signal).name}")

    def _answer(self, when: str, *answers: Signal) -> Frame | None:
        """None where the command has to be repeated."""
        deadline = monotonic() + T4
        while frames := self._link.listen(deadline - monotonic()):
            frame = frames[-1]
            if frame.signal in answers:
                return frame
            if frame.signal == Signal.DCN:
                raise _Disconnected(when)
            if frame.signal in (Signal.CRP, Signal.DIS) or monotonic() > deadline:
                break
            # Anything else is likely the echo of our own command, with the answer still to come.
        return None

    def _slow_down(self) -> bool:
        if len(self._speeds) == 1:
            return False
        del self._speeds[0]
        return True
