"""T.30 frames, and the negotiation of speed and coding. No I/O.

Bytes are as a modem passes them, low bit first on the line, so every code here is the mirror
image of the one printed in the standard. Any bytes at all parse to something or to None.
"""

import binascii
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from relayd.channels.fax.document import MIRROR
from relayd.channels.fax.numbers import Coding

ID_LENGTH = 20
_GOOD = 0x1D0F  # the checksum of a frame together with its right checksum
_MAP_BYTES = 32  # of PPR: one bit for each frame of a block


class Signal(IntEnum):
    """Control fields, without the low bit that marks the caller's frames."""

    NSF = 0x20  # its maker's own features
    CSI = 0x40  # the far end's id
    DIS = 0x80  # what it can do
    TSI = 0x42  # our id
    DCS = 0x82  # the terms we chose
    CFR = 0x84  # training was good
    FTT = 0x44  # training failed
    MPS = 0x4E  # another page follows
    EOP = 0x2E  # that was the last page
    MCF = 0x8C  # page confirmed
    RTP = 0xCC  # page confirmed, but train again
    RTN = 0x4C  # page refused
    PIP = 0xAC  # as RTP, from an operator who wants to talk
    PIN = 0x2C  # as RTN, likewise
    PPS = 0xBE  # end of an ECM block
    PPR = 0xBC  # repeat these ECM frames
    CTC = 0x12  # we go on correcting, at this speed
    CTR = 0xC4  # agreed
    RNR = 0xEC  # not ready
    RR = 0x6E  # ready now?
    CRP = 0x1A  # say again
    DCN = 0xFA  # goodbye


# What only a caller sends. To hear one is to hear an echo.
CALLERS = (Signal.TSI, Signal.DCS, Signal.MPS, Signal.EOP, Signal.PPS, Signal.CTC, Signal.RR)
_MEANINGS: dict[int, str] = {
    Signal.DIS: "what it can do",
    Signal.DCS: "our terms",
    Signal.CFR: "training good",
    Signal.FTT: "training failed",
    Signal.MPS: "another page follows",
    Signal.EOP: "last page",
    Signal.MCF: "confirmed",
    Signal.RTP: "confirmed; train again",
    Signal.RTN: "page refused",
    Signal.PPS: "end of block",
    Signal.PPR: "repeat these frames",
    Signal.CTC: "go on correcting",
    Signal.RNR: "not ready",
    Signal.CRP: "say again",
    Signal.DCN: "goodbye",
}


@dataclass(frozen=True)
class Frame:
    signal: int
    data: bytes = b""
    final: bool = True

    def __str__(self) -> str:
        """For a trace."""
        name = next((s.name for s in Signal if s == self.signal), f"signal {self.signal:02x}")
        meaning = f" ({_MEANINGS[self.signal]})" if self.signal in _MEANINGS else ""
        is_id = self.signal in (Signal.CSI, Signal.TSI)
        return f"{name}{meaning} {parse_id(self.data) if is_id else self.data[:40].hex()}".rstrip()

    def encode(self) -> bytes:
        """As the caller sends it. The modem adds the checksum."""
        return bytes([0xFF, 0x13 if self.final else 0x03, self.signal | 1]) + self.data


def parse_frame(raw: bytes) -> Frame | None:
    """A frame as a modem delivers it. Most add its checksum, and some keep the flags before it."""
    raw = raw.lstrip(b"\x7e")
    if len(raw) < 3 or raw[0] != 0xFF or raw[1] not in (0x03, 0x13):
        return None
    signal, data = raw[2] & 0xFE, raw[3:]
    # A checksum that fails proves nothing, since some modems put other bytes in its place.
    if has_checksum(raw) or len(data) != _size(signal, data):
        data = data[:-2]
    return Frame(signal, data, final=raw[1] == 0x13)


def has_checksum(raw: bytes) -> bool:
    """Whether a frame ends in its right checksum."""
    return binascii.crc_hqx(raw.lstrip(b"\x7e").translate(MIRROR), 0xFFFF) == _GOOD


def _size(signal: int, data: bytes) -> int | None:
    """How many bytes this signal carries, for those whose data we read."""
    if signal == Signal.DIS:  # from its third byte on, each says whether another follows
        return next((n for n, byte in enumerate(data[2:], 3) if byte < 0x80), None)
    return {Signal.CSI.value: ID_LENGTH, Signal.PPR.value: _MAP_BYTES}.get(signal)


def printable(text: str) -> str:
    """A station id that is safe in a frame, a quoted AT string and a log."""
    return "".join(c for c in text if " " <= c <= "~" and c not in '";\\').strip()[:ID_LENGTH]


def encode_id(station_id: str) -> bytes:
    return printable(station_id)[::-1].ljust(ID_LENGTH).encode()


def parse_id(data: bytes) -> str:
    return printable(data[::-1].decode("latin-1"))


class Length(IntEnum):
    """The longest page that a machine takes, numbered as in DIS and in Class 2."""

    A4 = 0
    B4 = 1
    UNLIMITED = 2


@dataclass(frozen=True)
class Speed:
    rate: int
    long_training: int  # the argument of +FTM
    short_training: int
    code: int  # bits 11 to 14 of DCS

    @property
    def v17(self) -> bool:
        return self.rate > 9600


# Fastest first. V.17 at 9600 and 7200 is left out: some machines allow only three trainings,
# and a line that fails V.17 twice is better served by another modulation.
SPEEDS = (
    Speed(14400, 145, 146, 0b1000),
    Speed(12000, 121, 122, 0b1010),
    Speed(9600, 96, 96, 0b0001),
    Speed(7200, 72, 72, 0b0011),
    Speed(4800, 48, 48, 0b0010),
    Speed(2400, 24, 24, 0b0000),
)
# By bits 21 to 23 of DIS, at standard resolution. The first five are also valid in DCS.
_ROW_MS = {0b000: 20, 0b001: 5, 0b010: 10, 0b100: 40, 0b111: 0, 0b110: 10, 0b011: 20, 0b101: 40}


@dataclass(frozen=True)
class Terms:
    """How pages will be sent: always 1728 pixels wide, at standard resolution."""

    speeds: tuple[Speed, ...]  # that both ends have, fastest first; may be empty
    coding: Coding
    ecm: bool
    length: Length
    row_ms: int  # the least time that a row may take

    def dcs(self, speed: Speed) -> bytes:
        row_code = next(code for code, ms in _ROW_MS.items() if ms == self.row_ms)
        fields = {
            10: 1,  # receive
            11: speed.code,
            16: self.coding is Coding.MR,
            19: self.length,
            21: row_code,
            27: self.ecm,
            31: self.coding is Coding.MMR,
            78: self.coding is Coding.JBIG,
        }
        size = 10 if self.coding is Coding.JBIG else 4 if self.ecm else 3
        fields |= dict.fromkeys(range(24, 8 * size, 8), 1)  # each says that another byte follows
        bits = sum(value << (first - 1) for first, value in fields.items())
        return bits.to_bytes(size, "little")


def negotiate(
    dis: bytes, ours: Sequence[Speed], *, ecm: bool, best: Coding = Coding.JBIG
) -> Terms | None:
    """The fastest terms that this DIS allows; None if its sender cannot receive."""
    bits = int.from_bytes(dis[: _size(Signal.DIS, dis)], "little")

    def field(first: int, width: int = 1) -> int:
        return bits >> (first - 1) & ((1 << width) - 1)

    if len(dis) < 3 or not field(10):
        return None
    v29, v27, v17 = field(11), field(12), field(11, 4) == 0b1011
    offered = {14400: v17, 12000: v17, 9600: v29, 7200: v29, 4800: v27, 2400: v27 or not v29}
    ecm = ecm and bool(field(24) and field(27))
    codings = {
        Coding.JBIG: ecm and field(78),
        Coding.MMR: ecm and field(31),
        Coding.MR: field(16),
        Coding.MH: True,
    }
    return Terms(
        speeds=tuple(speed for speed in ours if offered[speed.rate]),
        coding=next(each for each, has in codings.items() if has and each.rank <= best.rank),
        ecm=ecm,
        length=Length(field(19, 2) % 3),  # 3 is invalid, and A4 is always safe
        row_ms=0 if ecm else _ROW_MS[field(21, 3)],
    )


def names_no_frame(ppr: bytes, count: int) -> bool:
    """Whether a whole map says that each of a block's `count` frames has arrived."""
    return len(ppr) >= _MAP_BYTES and not int.from_bytes(ppr, "little") % (1 << count)


def frames_to_repeat(ppr: bytes, count: int) -> list[int]:
    """Of a block's `count` frames. A map that is cut short or names none asks for them all."""
    wanted = int.from_bytes(ppr, "little") if len(ppr) * 8 >= count else 0
    return [number for number in range(count) if wanted >> number & 1] or list(range(count))
