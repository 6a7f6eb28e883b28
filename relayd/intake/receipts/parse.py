"""Parses a returned mail: bounce, report, receipt or reply. Pure; any bytes give an answer.

Standard reports are read by their fields (RFC 3464, RFC 8098), and other bounces by flufl.bounce.
A mail that may be a machine's never counts as a person's.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.message import Message
from email.utils import parsedate_to_datetime
from enum import StrEnum

from anyascii import anyascii

from relayd.channels.email.message import ID_HEADER
from relayd.formats.mime import ADDRESS, header, load, parts, text_of
from relayd.printable import one_line

MAX_DETAIL = 300
MAX_FINDINGS = 100
MAX_REFERENCES = 50

logging.getLogger("flufl.bounce").setLevel(logging.CRITICAL)  # it logs each pattern that it tries


class Kind(StrEnum):
    """The worst news first."""

    BOUNCE = "bounce"
    DELAY = "delay"
    DELIVERED = "delivered"
    READ = "read"
    REPLY = "reply"
    AUTO_REPLY = "auto_reply"


@dataclass(frozen=True)
class Finding:
    kind: Kind
    detail: str
    addresses: tuple[str, ...] = ()  # of one recipient: as we wrote it, and as it ended up


@dataclass(frozen=True)
class Receipt:
    findings: tuple[Finding, ...]  # at least one, the worst first
    sender: str
    subject: str
    message_id: str
    references: tuple[str, ...]  # ids of the mail that it is about, the surest first
    bulletin: str  # from our own header, if that came back
    arrival: datetime | None  # when the reporting server got our mail

    @property
    def kind(self) -> Kind:
        return self.findings[0].kind

    @property
    def detail(self) -> str:
        return one_line(self.findings[0].detail[: 10 * MAX_DETAIL])[:MAX_DETAIL]


_ACTIONS = {
    "failed": Kind.BOUNCE,
    "failure": Kind.BOUNCE,
    "expired": Kind.BOUNCE,
    "delayed": Kind.DELAY,
    "delivered": Kind.DELIVERED,
    "deliverable": Kind.DELIVERED,
    "relayed": Kind.DELIVERED,
    "expanded": Kind.DELIVERED,
}
_CLASSES = {"5": Kind.BOUNCE, "4": Kind.DELAY, "2": Kind.DELIVERED}
_FIELD = re.compile(r"^([A-Za-z][\w-]{0,60}) ?:(.*(?:\n[ \t]+\S.*)*)", re.M)
_SMTP_REPLY = re.compile(r"\b[45]\d\d[ -].*")

# These see text in lower-case ASCII.
_DAEMON = re.compile(r"mailer.?daemon|postmaster@|mail delivery (sub)?system|microsoftexchange")
_NOBODY = re.compile(r"^(no.?reply|do.?not.?reply|auto.?(reply|respon))")
_DELAYED = re.compile(r"delay|warning: (could not|message)|not yet (been )?delivered")
_FAILED = re.compile(
    r"undeliver|returned mail|failure notice|\(failure\)|delivery (has )?fail|unzustellbar"
    r"|non remis|non recapitabile|no se puede entregar|nao e possivel entregar|teslim edilem"
)
_AWAY = re.compile(
    r"out of (the )?office|auto(matic|mated|matically)?[ -]?(reply|respon|generated)|on vacation"
    r"|on (annual )?leave|away until|away from (the office|my)"
    r"|reponse automatique|absente? du bureau"
    r"|risposta automatica|fuori (sede|ufficio)|res(pues|pos)ta automatica|fuera de la oficina"
    r"|fora do escritorio|automatische? antwo|abwesen|otomatik yanit|ofis disinda"
    r"|a[uy]tomati apantisi|autosvar|automatiskt? svar|avtomaticheskiy otvet"
)
_NOT_READ = re.compile(
    r"(not read|nicht gelesen|non lu|non letto|no leido|nao lid[ao]|okunmadi|delivered|relayed) ?:"
)


def read_receipt(raw: bytes) -> Receipt:
    mail = load(raw)
    own, reports, returned = [], [], []
    for part in parts(mail):
        subtype = part.get_content_subtype()
        if subtype.endswith(("delivery-status", "disposition-notification", "feedback-report")):
            reports.append(text_of(part))
        elif part.get_content_maintype() == "message" or subtype == "rfc822-headers":
            returned.append(text_of(part))
        else:
            own.append(text_of(part))
    text, report = "\n\n".join(own), "\n\n".join(reports)
    from_server = _is_from_a_server(mail)
    if from_server and not report:
        report = text  # a broken boundary leaves the fields in the text
    fields = _fields(report)

    findings = list(_deliveries(report))[:MAX_FINDINGS] or _disposition(fields)
    if not findings and from_server:
        findings = _unstructured(mail, text)
    if findings or from_server or reports:
        # Not the References of what came back: the bounce of an answer is not the bulletin's.
        ours = _fields("\n\n".join([*returned, text]))
        references = [
            fields.get("original-envelope-id", ""),
            *(
                _ids(fields.get("original-message-id", "") or ours.get("message-id", ""))
                or _ids(header(mail, "in-reply-to"))
                or _ids(header(mail, "references"))[-1:]
            ),
        ]
    else:
        ours = {}
        references = _ids(header(mail, "in-reply-to")) + _ids(header(mail, "references"))[::-1]
    findings = findings or [_answer(mail, text, from_server or bool(reports))]
    return Receipt(
        findings=tuple(sorted(findings, key=lambda each: list(Kind).index(each.kind))),
        sender=_sender(mail),
        subject=header(mail, "subject"),
        message_id=header(mail, "message-id"),
        references=tuple(filter(None, references))[:MAX_REFERENCES],
        bulletin=ours.get(ID_HEADER.lower(), ""),
        arrival=_time(fields.get("arrival-date", "")),
    )


def _is_from_a_server(mail: Message) -> bool:
    return bool(
        _DAEMON.search(header(mail, "from").lower())
        or header(mail, "x-failed-recipients")
        or "delivery-status" in header(mail, "content-type").lower()
        or (_is_automatic(mail) and _FAILED.search(_plain(header(mail, "subject"))))
    )


def _deliveries(report: str) -> Iterator[Finding]:
    for block in re.split(r"\n[ \t]*\n", report):
        fields = _fields(block)
        named = f"{fields.get('original-recipient', '')} {fields.get('final-recipient', '')}"
        action = fields.get("action", "").lower().partition(" ")[0]
        kind = _ACTIONS.get(action) or _CLASSES.get(fields.get("status", "")[:1])
        if not (kind and named.strip()):
            continue
        addresses = tuple(dict.fromkeys(ADDRESS.findall(named.lower())))
        said = fields.get("diagnostic-code", "").split(";", 1)[-1].strip()
        status = fields.get("status", "")
        code = status.partition(" ")[0]
        detail = (said if code in said else f"{code} {said}") if said else f"{action} {status}"
        if action == "relayed":
            detail = f"passed to a server that sends no reports: {detail}"
        if len(addresses) > 1:  # an alias or a list; others behind it may have the mail
            detail = f"for {addresses[-1]}: {detail}"
        yield Finding(kind, detail.strip(), addresses)


def _disposition(fields: dict[str, str]) -> list[Finding]:
    if "disposition" not in fields:
        return []
    what = fields["disposition"].rpartition(";")[2].strip().lower()
    if what.startswith("displayed") and "error" not in what:
        return [Finding(Kind.READ, "displayed")]
    return [Finding(Kind.AUTO_REPLY, f"{what}, not displayed")]


def _unstructured(mail: Message, text: str) -> list[Finding]:
    from flufl.bounce import all_failures

    delayed, failed = set(), set(ADDRESS.findall(header(mail, "x-failed-recipients")))
    if not failed:
        with suppress(Exception):  # its patterns trip over broken mail; the subject still tells
            delayed, failed = ({_text(each) for each in found} for found in all_failures(mail))
    subject = _plain(header(mail, "subject"))
    if not (delayed or failed):
        if not (_FAILED.search(subject) or _DELAYED.search(subject)):
            return []
        failed = {found[0] if (found := ADDRESS.search(text)) else ""}
    # The subject goes on with our own title, whose words say nothing about the delivery.
    if _DELAYED.search(subject) and not _FAILED.search(subject.partition(":")[0]):
        delayed, failed = delayed | failed, set()
    said = found[0] if (found := _SMTP_REPLY.search(text)) else header(mail, "subject")
    return [
        Finding(kind, said, (address.lower(),))
        for kind, addresses in ((Kind.BOUNCE, failed), (Kind.DELAY, delayed))
        for address in sorted(addresses)[:MAX_FINDINGS]
    ]


def _answer(mail: Message, text: str, is_report: bool) -> Finding:
    subject = header(mail, "subject")
    # What the writer put above the quoted bulletin.
    written = re.split(r"(?m)^(?:>|-----|_____|From: )", text[: 10 * MAX_DETAIL], maxsplit=1)[0]
    written = one_line(written)[:MAX_DETAIL]
    automatic = (
        is_report
        or _is_automatic(mail)
        or _NOT_READ.match(_plain(subject))
        or _AWAY.search(_plain(f"{subject} {written}"))
    )
    return Finding(Kind.AUTO_REPLY if automatic else Kind.REPLY, written or subject)


def _is_automatic(mail: Message) -> bool:
    """RFC 3834, and the habits of programs that are older than it."""
    sender = _sender(mail)
    return bool(
        not sender
        or _NOBODY.match(sender)
        or not re.match(r"no\b|$", header(mail, "auto-submitted").lower())
        or header(mail, "return-path") == "<>"
        or header(mail, "precedence").lower() in ("auto_reply", "bulk", "junk")
        or header(mail, "x-auto-response-suppress").lower() == "all"
        or any(name in mail for name in ("x-autoreply", "x-autorespond", "x-autogenerated"))
    )


def _sender(mail: Message) -> str:
    found: list[str] = ADDRESS.findall(header(mail, "from").lower())
    return found[-1] if found else ""  # a display name, which comes first, may hold one too


def _fields(text: str) -> dict[str, str]:
    """The first of each name."""
    found = reversed(_FIELD.findall(text))
    return {name.lower(): one_line(value[:1000]) for name, value in found}


def _ids(text: str) -> list[str]:
    return re.findall(r"<([^<>\s]{1,300})>", text) or text.split()[:1]


def _time(text: str) -> datetime | None:
    with suppress(ValueError, OverflowError):
        at = parsedate_to_datetime(text)
        return at.astimezone(UTC) if at.tzinfo else None
    return None


def _text(address: bytes | str) -> str:
    return address.decode(errors="replace") if isinstance(address, bytes) else address


def _plain(text: str) -> str:
    return anyascii(text).lower()
