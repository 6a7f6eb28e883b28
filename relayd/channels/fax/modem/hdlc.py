"""HDLC frames and page data through a Class 1 modem, with the gaps that T.30 requires.

Where it can, the modem times each gap, so that a late thread cannot shorten one.
"""

from collections.abc import Sequence
from time import monotonic

from relayd.channels.fax.modem.at import DLE, ETX, Dialogue, classes, shield
from relayd.channels.fax.modem.call import Call, CallError, ModemError
from relayd.channels.fax.modem.settings import Quirks
from relayd.channels.fax.modem.t30 import Frame, has_checksum, parse_frame

FRAME_SECONDS = 6.0  # a second of flags and at most three of frame, with room to spare
SILENCE_SECONDS = 0.7  # by when a carrier has ended after its last frame
MAX_FRAMES = 64  # heard in one turn, with false starts; a real turn has three or four
ON_HOOK_REFUSALS = 5  # a modem that will not listen this often in a row has lost the call
GAP = 7  # hundredths of a second; T.30 wants 75 +/- 20 ms


class ResetByFrsError(ModemError):
    def __init__(self) -> None:
        super().__init__("the modem reset itself on AT+FRS; set use_frs = false")


class Hdlc:
    def __init__(self, at: Dialogue, quirks: Quirks, call: Call) -> None:
        self._at = at
        self._quirks = quirks
        self._call = call
        self._spoke_last = False
        self._has_spoken = False
        self.heard = 0  # frames so far, good or damaged

    def listen(self, seconds: float, *, connected: bool = False) -> list[Frame]:
        """The good frames of the far end's next turn, if it starts within this time."""
        self._spoke_last = False
        deadline = monotonic() + seconds
        frames: list[Frame] = []
        refusals = starts = 0
        while starts < MAX_FRAMES:
            if not connected:
                result = self._at.command("AT+FRH=3", max(deadline - monotonic(), 1.0)).result
                if result is None:
                    self._at.abort()
                    break
                refusals = refusals + 1 if result == "ERROR" else 0
                if refusals == ON_HOOK_REFUSALS:
                    raise CallError("the line dropped")
                if result != "CONNECT":  # noise, or the end of a carrier
                    if monotonic() > deadline:
                        break
                    self._at.pause(0.05)
                    continue
            connected = False
            starts += 1
            if frame := self._read_frame():
                frames.append(frame)
                if frame.final:
                    break
            elif monotonic() > deadline + FRAME_SECONDS:
                break
        if not frames:
            self._call.note("no answer")
        return frames

    def say(self, frames: Sequence[Frame]) -> None:
        # This takes two seconds at most, and a modem left between frames needs far longer.
        try:
            self._gap()
            with self._at.interrupted_by(None):
                self._connect("AT+FTH=3")
                for frame in frames:
                    self._call.note(f"sent      {frame}")
                    self._at.write(shield(frame.encode()) + DLE + ETX)
                    self._expect("OK" if frame.final else "CONNECT", FRAME_SECONDS)
        except (CallError, ModemError):
            if self._quirks.use_frs and not self._has_spoken and self._has_left_class_1():
                raise ResetByFrsError from None
            raise
        self._has_spoken = True

    def send(self, data: bytes, modulation: int, rate: int) -> None:
        self._at.port.obey_xoff(True)
        self._gap()
        self._connect(f"AT+FTM={modulation}")
        if self._quirks.connect_delay_ms:
            self._at.pause(self._quirks.connect_delay_ms / 1000)
        self._expect("OK", self._at.stream(data, rate))
        self._at.port.obey_xoff(False)

    def _read_frame(self) -> Frame | None:
        raw = self._at.block(FRAME_SECONDS)
        if raw is None:
            self._at.abort()
        frame = parse_frame(raw) if raw is not None and self._is_good(raw) else None
        if frame:
            self._call.note(f"received  {frame}")
        elif raw:
            self._call.note(f"received  a damaged frame: {raw[:40].hex(' ')}")
            self._call.note_poor_line()
        else:
            self._call.note("heard a carrier, but no frame")
        self.heard += raw is not None
        return frame

    def _is_good(self, raw: bytes) -> bool:
        """A modem may hold its OK back until the line is silent, and a noisy line never is."""
        if not has_checksum(raw):
            return self._at.reply(FRAME_SECONDS).ok
        if (result := self._at.reply(SILENCE_SECONDS).result) is None:
            self._at.abort()
        return result in (None, "OK")

    def _gap(self) -> None:
        """Keep silent after our own signal, or wait for silence after the far end's."""
        after_ours, self._spoke_last = self._spoke_last, True
        if self._quirks.use_fts if after_ours else self._quirks.use_frs:
            result = self._at.command(
                f"AT+F{'T' if after_ours else 'R'}S={GAP}", 2.0 if after_ours else SILENCE_SECONDS
            ).result
            if result is None:  # a noisy line never falls silent
                self._at.abort()
            if result in (None, "OK"):
                return
        # The far end's carrier outlasts its last frame a little.
        self._at.pause(GAP / 100 if after_ours else 2 * GAP / 100)

    def _has_left_class_1(self) -> bool:
        reply = self._at.command("AT+FCLASS?", 1.0)
        if left := reply.ok and classes(reply.text) == {"0"}:
            self._at.in_data = False
        return left

    def _connect(self, command: str) -> None:
        self._at.start(command)
        self._at.in_data = True
        self._expect("CONNECT", FRAME_SECONDS)

    def _expect(self, wanted: str, seconds: float) -> None:
        result = self._at.reply(seconds).result
        if result is None:
            raise ModemError("the modem fell silent during the call")
        self._at.in_data = result == "CONNECT"
        if result != wanted:
            raise CallError(f"the line dropped ({result})")
