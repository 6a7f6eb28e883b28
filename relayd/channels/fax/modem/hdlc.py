"""HDLC frames and page data through a Class 1 modem, with the gaps that T.30 requires.

The modem times each gap, so that a late thread cannot shorten one.
"""

from collections.abc import Sequence
from time import monotonic

from relayd.channels.fax.modem.at import Dialogue
from relayd.channels.fax.modem.call import CallError, ModemError
from relayd.channels.fax.modem.replies import DLE, ETX, shield
from relayd.channels.fax.modem.t30 import Frame, parse_frame

FRAME_SECONDS = 6.0  # a second of flags and at most three of frame, with room to spare
MAX_FRAMES = 16  # heard in one turn, good or bad; a real turn has three or four
ON_HOOK_REFUSALS = 5  # a modem that will not listen this often in a row has lost the call
GAP = 7  # hundredths of a second; T.30 wants 75 +/- 20 ms


class Hdlc:
    def __init__(self, at: Dialogue) -> None:
        self._at = at
        self._spoke_last = False

    def listen(self, seconds: float, *, connected: bool = False) -> list[Frame]:
        """The good frames of the far end's next turn, if it starts within this time."""
        self._spoke_last = False
        deadline = monotonic() + seconds
        frames: list[Frame] = []
        refusals = heard = 0
        while heard < MAX_FRAMES:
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
            heard += 1
            if frame := self._read_frame():
                frames.append(frame)
                if frame.final:
                    break
        return frames

    def say(self, frames: Sequence[Frame]) -> None:
        self._gap()
        # This takes two seconds at most, and a modem left between frames needs far longer.
        with self._at.interrupted_by(None):
            self._connect("AT+FTH=3")
            for frame in frames:
                self._at.write(shield(frame.encode()) + DLE + ETX)
                self._expect("OK" if frame.final else "CONNECT", FRAME_SECONDS)

    def send(self, data: bytes, modulation: int, rate: int) -> None:
        self._at.port.obey_xoff(True)
        self._gap()
        self._connect(f"AT+FTM={modulation}")
        self._expect("OK", self._at.stream(data, rate))
        self._at.port.obey_xoff(False)

    def _read_frame(self) -> Frame | None:
        raw = self._at.block(FRAME_SECONDS)
        if raw is None:
            self._at.abort()
            return None
        return parse_frame(raw) if self._at.reply(FRAME_SECONDS).ok else None

    def _gap(self) -> None:
        """Keep silent after our own signal, or wait for silence after the far end's."""
        result = self._at.command(f"AT+F{'T' if self._spoke_last else 'R'}S={GAP}", 2.0).result
        if result is None:  # a noisy line never falls silent
            self._at.abort()
        elif result != "OK":  # some modems lack the command
            self._at.pause(GAP / 100)
        self._spoke_last = True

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
