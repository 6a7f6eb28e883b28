"""Parses hfaxd's replies. No I/O; whatever is not understood raises HfaxdError."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum

from relayd.printable import printable

JOB_FORMAT = "%j|%J"
MODEM_FORMAT = "%m|%s"
# The far end chooses its own id, so that goes last, where it may hold any character.
RECEIVED_FORMAT = "%f|%Z|%p|%z|%s"

_MAX_REPLY_LINES = 500
_RECEIVED_NAME = r"fax[\w.-]{1,100}"


class HfaxdError(Exception):
    """The server was unreachable, too slow or not understood. Never holds a secret."""


@dataclass(frozen=True)
class Reply:
    code: int
    text: str  # of the last line

    def __str__(self) -> str:
        return f"{self.code} {self.text}"

    def find(self, pattern: str) -> re.Match[str]:
        if found := re.search(pattern, self.text, re.ASCII):
            return found
        raise HfaxdError(f"unexpected reply: {self}")


class RefusedError(HfaxdError):
    """The server understood and said no. The connection is still good."""

    def __init__(self, command: str, reply: Reply) -> None:
        super().__init__(f"{command} was refused: {reply}")
        self.reply = reply


class ReplyReader:
    """Gathers lines into replies. The inner lines of a long reply may hold anything."""

    def __init__(self) -> None:
        self._code = ""
        self._lines = 0

    def feed(self, line: bytes) -> Reply | None:
        text = _plain(line.decode(errors="replace"))
        found = re.match(r"([1-5][0-9][0-9])(-| |$)", text)
        if not self._code:
            if not found:
                raise HfaxdError(f"this is not how a HylaFAX server replies: {text[:60]!r}")
            self._code = found[1]
        if found and found[1] == self._code and found[2] != "-":
            self._code, self._lines = "", 0
            return Reply(int(found[1]), text[4:].strip())
        self._lines += 1
        if self._lines > _MAX_REPLY_LINES:
            raise HfaxdError(f"a reply ran past {_MAX_REPLY_LINES} lines")
        return None


def quote(text: str) -> str:
    """Quote a text as one argument of a command. A control character raises HfaxdError."""
    if not text.isprintable():
        raise HfaxdError("a control character cannot be sent to the server")
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def data_port(reply: Reply) -> int:
    """Return the port in a reply to EPSV or PASV. PASV's address is ignored on purpose."""
    if reply.code == 229:
        port = int(reply.find(r"\|\|\|(\d{1,5})\|")[1])
    else:
        high, low = reply.find(r"(?:\d+,){4}(\d{1,3}),(\d{1,3})").groups()
        port = int(high) * 256 + int(low)
    if not 0 < port < 65536:
        raise HfaxdError(f"unexpected reply: {reply}")
    return port


def file_time(reply: Reply) -> datetime:
    try:
        return datetime.strptime(reply.text, "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        raise HfaxdError(f"unexpected reply: {reply}") from None


class State(IntEnum):
    SUSPENDED = 1  # also a job that was never submitted
    PENDING = 2
    SLEEPING = 3
    BLOCKED = 4
    READY = 5
    ACTIVE = 6
    DONE = 7
    FAILED = 8


@dataclass(frozen=True)
class JobRecord:
    """A job's queue file, which alone has the far end's id and the rate."""

    state: State
    dials: int
    pages_sent: int  # confirmed by the far end
    pages: int  # 0 until the server has counted them
    status: str
    remote_id: str
    rate: int
    coding: str = ""  # MH, MR, MMR or JBIG, if the server has said
    call_id: str = ""  # digits; it names the call's log

    @property
    def finished(self) -> bool:
        return self.state in (State.DONE, State.FAILED)

    @property
    def all_confirmed(self) -> bool:
        return 0 < self.pages <= self.pages_sent


def job_record(raw: bytes) -> JobRecord:
    fields: dict[str, str] = {}
    for line in _lines(raw.replace(b"\\\n", b" ")):  # a status may go on in the next line
        key, _, value = line.partition(":")
        fields.setdefault(key, value.strip())
    call = re.fullmatch(r"[0-9]{1,20}", fields.get("commid", ""))
    rate = re.match(r"[0-9]{1,6}", fields.get("signalrate", ""))
    try:
        return JobRecord(
            state=State(int(fields["state"])),
            dials=int(fields["totdials"]),
            pages_sent=int(fields["npages"]),
            pages=int(fields["totpages"]),
            status=fields.get("status", ""),
            remote_id=fields.get("csi", ""),
            rate=int(rate[0]) if rate else 0,
            coding=_coding(fields.get("dataformat", "")),
            call_id=call[0] if call else "",
        )
    except (KeyError, ValueError):
        raise HfaxdError("a job's queue file could not be read") from None


def _coding(words: str) -> str:
    """Name a page's coding. HylaFAX writes "2-D MMR"; GOfax.IP names the standard, as "T.6"."""
    names = {"JBIG": r"JBIG|T\.85", "MMR": r"MMR|T\.6", "MR": r"MR|2-D", "MH": r"MH|1-D"}
    return next((name for name, signs in names.items() if re.search(signs, words)), "")


def call_log(raw: bytes) -> list[str]:
    """Return a call's log without the dial string, since a dial prefix may be a secret code."""
    return [line for line in _lines(raw) if line and not re.search(r"(?i)dial|ATD|origina", line)]


def tagged_job(listing: bytes, tag: str) -> int | None:
    """The newest job with this tag in a JOB_FORMAT listing."""
    rows = (re.fullmatch(r"([0-9]{1,12})\|(.*)", line) for line in _lines(listing))
    return max((int(row[1]) for row in rows if row and row[2] == tag), default=None)


@dataclass(frozen=True)
class ServerStatus:
    scheduler_running: bool
    modems: tuple[str, ...]  # what each is doing, in the server's words


def server_status(listing: bytes) -> ServerStatus:
    lines = _lines(listing)
    stopped = any(re.fullmatch(r"HylaFAX scheduler on .*: Not running", line) for line in lines)
    return ServerStatus(not stopped, tuple(line.partition("|")[2] for line in lines if "|" in line))


@dataclass(frozen=True)
class ReceivedFax:
    name: str  # safe as a file name
    sender: str  # the id that the calling machine gave; anyone can give any
    time: datetime  # when it was last written to, by the server's clock
    pages: int
    complete: bool  # False while the call goes on


def received_faxes(listing: bytes) -> list[ReceivedFax]:
    """Return the faxes of a RECEIVED_FORMAT listing, the oldest first."""
    pattern = rf"({_RECEIVED_NAME})\|(\d{{1,10}})\|(\d{{1,10}})\|([* ]?)\|(.*)"
    faxes = []
    for line in _lines(listing):
        if row := re.fullmatch(pattern, line, re.ASCII):
            name, seconds, pages, mark, sender = row.groups()
            time = datetime.fromtimestamp(int(seconds), UTC)
            faxes.append(ReceivedFax(name, sender.strip(), time, int(pages), mark != "*"))
    return sorted(faxes, key=lambda fax: (fax.time, fax.name))


def received_path(name: str) -> str:
    if not re.fullmatch(_RECEIVED_NAME, name, re.ASCII):
        raise HfaxdError(f"{name[:60]!r} is not the name of a received fax")
    return f"recvq/{name}"


def _lines(raw: bytes) -> list[str]:
    return [_plain(line) for line in raw.decode(errors="replace").split("\n")]


def _plain(line: str) -> str:
    """Make a peer's line short and printable, since it ends up in logs and reports."""
    line = line.rstrip("\r\n")[:500]
    return printable(line)
