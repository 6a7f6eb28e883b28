"""Parses a returned mail: bounce, report, receipt or reply. Pure; any bytes give an answer.

Standard reports are read by their fields (RFC 3464, RFC 8098), and other bounces by flufl.bounce.
A mail that may be a machine's never counts as a person's.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from email.message import Message
from enum import StrEnum

from relayd.channels.email.message import ID_HEADER
from relayd.formats.mime import ADDRESS, header, load, mail_date, parts, text_of
from relayd.printable import one_line
from relayd.receipts import replies
from relayd.receipts.lists import refusing_list
from relayd.receipts.replies import plain

MAX_DETAIL = 300
MAX_FINDINGS = 1000  # one report may tell of a whole batch
MAX_REFERENCES = 50

logging.getLogger("flufl.bounce").setLevel(logging.CRITICAL)  # it logs each pattern that it tries


class Kind(StrEnum):
    """What a returned mail says, the worst news first."""

    BOUNCE = "bounce"
    DELAY = "delay"
    DELIVERED = "delivered"
    READ = "read"
    REPLY = "reply"
    ANSWER = "answer"  # to be read by a person; it proves nothing
    AUTO_REPLY = "auto_reply"


@dataclass(frozen=True)
class Finding:
    kind: Kind
    detail: str
    addresses: tuple[str, ...] = ()  # of one recipient: as we wrote it, and as it ended up
    why: str = ""  # of an answer: why it does not count as an acknowledgement

    @property
    def words(self) -> str:
        """The detail, fit for the record."""
        return one_line(self.detail[: 10 * MAX_DETAIL])[:MAX_DETAIL]


@dataclass(frozen=True)
class Receipt:
    findings: tuple[Finding, ...]  # at least one, the worst first
    sender: str
    subject: str
    message_id: str
    references: tuple[str, ...]  # ids of the mail that it is about, the surest first
    bulletin: str  # from our own header, if that came back
    arrival: datetime | None  # when the reporting server got our mail
    envelope_id: str = ""  # unless the returned Message-ID confirms it
    written: str = ""  # above the quoted bulletin
    automatic: bool = False  # by its headers or its sender
    list_refusal: bool = False

    @property
    def kind(self) -> Kind:
        return self.findings[0].kind

    @property
    def detail(self) -> str:
        return self.findings[0].words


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
_REFUSAL = re.compile(r"(?:^|[:<>(] ?)5[0-7]\d[ -]+\D|(?<![\w.])5\.\d\.\d{1,3}(?![\w.])", re.M)
_RETURNED = re.compile(r"^[ >]*(?:received|return-path|message-id|dkim-signature):", re.M | re.I)

# These see text in lower-case ASCII.
_DAEMON = re.compile(
    r"m(ail|ailer)?.?daemon|post.?master|mail.?delivery|microsoftexchange|^<>$|mail administrator"
)
_NOBODY = re.compile(r"no.?reply|do.?not.?reply|ne.?pas.?repondre|^auto.?(reply|respon)")
_ROBOT = re.compile(
    r"(^|[._+-])(admin(istrator)?|root|system|daemon|mailer|bounces?|owner|request|(spam)?filter"
    r"|quarantine|antivirus|antispam|gateway|listserv|majordomo|sympa|robot|bot|notifications?"
    r"|helpdesk|servicedesk|support|tickets?|jira|otrs)([._+-].*)?@"
)
_ROBOT_HEADERS = re.compile(
    r"list-(id|unsubscribe|help)|x-(loop|mailman|rt-|otrs|zendesk|jira|freshdesk|servicenow)"
    r"|rt-ticket|x-ms-exchange-(generated-message-source|inbox-rules-loop)|feedback-id|.*ticket"
)
_DELAYED = re.compile(r"delay|warning: (could not|message)|not yet (been )?delivered")
_STILL_TRYING = re.compile(
    r"(keep|continue|still) (on )?(trying|to try)|will (be )?(retr|tried again|try again|continue)"
    r"|warning (message )?only|only a (temporary|warning)|not yet been delivered"
    r"|(not|n.?t) (need|have) to re.?send"
)
_FAILED = re.compile(
    r"un-?deliver|non.?deliver|returned mail|returned to sender|failure notice|\(failure\)"
    r"|(delivery|mail|message|sending) (has |was )?(fail|error|rejected|problem)"
    r"|(failed|rejected) (mail|message|deliv)"
    r"|(could ?n.?o?t|can ?n.?o?t|unable to|not able to|failed to) (be )?(deliver|sen[dt]|reach)"
    r"|(was |message |mail )not delivered|(user|recipient|address) (unknown|not found)"
    r"|unknown (user|recipient)|no such (user|mailbox)|(mailbox|inbox) (is )?full|over quota"
    r"|unzustellbar|non remis|non distribu|non recapitabile|mancata consegna|no se puede entregar"
    r"|nao e possivel entregar|teslim edilem|iletilemedi|onbestelbaar|niedostarcz|nedoruc"
    r"|ne (udaetsya |mozhet byt )?dostav|nedostav|den (einai dynati i paradosi|paradothike)"
)
_SUCCEEDED = re.compile(r"success|(has been|was) delivered|return receipt|^(delivered|relayed) ?:")
_NOTICE = re.compile(r'"(?:notification|event)Type\\?" ?: ?\\?"Bounce')  # Amazon SES, as JSON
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
    from_server = _is_from_a_server(mail, text, bool(returned))
    if from_server and not report:
        report = text  # a broken boundary leaves the fields in the text
    fields = _fields(report)

    findings = list(_deliveries(report))[:MAX_FINDINGS] or _disposition(mail, fields)
    written = replies.written(next(filter(str.strip, own), ""))
    refusal = [] if findings or reports else _list_refusal(mail, written, bool(returned))
    if not findings and from_server and "feedback-type" not in fields:
        findings = _unstructured(mail, text)
    findings += refusal
    envelope_id, ours = fields.get("original-envelope-id", ""), {}
    if findings or from_server or reports:
        # Not the References of what came back: the bounce of an answer is not the bulletin's.
        ours = _fields("\n\n".join([*returned, re.sub(r"(?m)^[>| ]+(?=[\w-]+:)", "", text)]))
        references = (
            _ids(fields.get("original-message-id", "") or ours.get("message-id", ""))
            or _ids(header(mail, "in-reply-to"))
            or _ids(header(mail, "references"))[-1:]
            or _json_values("messageId", text)[:2]
        )
    else:
        references = _ids(header(mail, "in-reply-to")) + _ids(header(mail, "references"))[::-1]
    automatic = from_server or bool(refusal) or _is_automatic(mail)
    findings = findings or [_answer(mail, written, from_server, bool(reports))]
    return Receipt(
        findings=tuple(sorted(findings, key=lambda each: list(Kind).index(each.kind))),
        sender=_sender(mail),
        subject=header(mail, "subject"),
        message_id=header(mail, "message-id"),
        references=tuple(filter(None, [*references[:MAX_REFERENCES], envelope_id])),
        bulletin=ours.get(ID_HEADER.lower(), ""),
        arrival=mail_date(fields.get("arrival-date", ""), zone=None),
        envelope_id="" if envelope_id in (r.partition("@")[0] for r in references) else envelope_id,
        written=written,
        automatic=automatic and "disposition" not in fields,
        list_refusal=bool(refusal),
    )


def _is_from_a_server(mail: Message, text: str, returns_ours: bool) -> bool:
    if (
        _DAEMON.search(header(mail, "from").lower())
        or header(mail, "x-failed-recipients")
        or "delivery-status" in header(mail, "content-type").lower()
    ):
        return True
    # Neither a failure's words nor an odd sender is enough alone: people write of failures too.
    subject, top = plain(header(mail, "subject")), text[: replies.MAX_READ]
    says_so, has_code = _FAILED.search(subject.partition(":")[0]), _REFUSAL.search(top)
    if _is_automatic(mail) or _ROBOT.search(_sender(mail)):
        is_away = replies.AUTOMATIC.search(subject)
        written = plain(replies.written(top))
        tells = _is_automatic(mail) and (returns_ours or _FAILED.search(written))
        return bool(says_so or has_code or tells or _NOTICE.search(text)) and not is_away
    return bool(says_so and (has_code or _FAILED.search(plain(top))))


def _deliveries(report: str) -> Iterator[Finding]:
    for block in re.split(r"\n[ \t]*\n", report):
        fields = _fields(block)
        action = fields.get("action", "").lower().partition(" ")[0]
        kind = _ACTIONS.get(action) or _CLASSES.get(fields.get("status", "")[:1])
        if not (kind and (fields.get("original-recipient") or fields.get("final-recipient"))):
            continue
        addresses = _recipient(fields)
        said = fields.get("diagnostic-code", "").split(";", 1)[-1].strip()
        status = fields.get("status", "")
        code = status.partition(" ")[0]
        detail = (said if code in said else f"{code} {said}") if said else f"{action} {status}"
        if action == "relayed":
            detail = f"passed to a server that sends no reports: {detail}"
        if len(addresses) > 1:  # an alias or a list; others behind it may have the mail
            detail = f"for {addresses[-1]}: {detail}"
        yield Finding(kind, detail.strip(), addresses)


def _disposition(mail: Message, fields: dict[str, str]) -> list[Finding]:
    if "disposition" not in fields:
        return []
    what = fields["disposition"].rpartition(";")[2].strip().lower()
    if what.startswith("displayed") and "error" not in what:
        return [Finding(Kind.READ, "displayed", _recipient(fields))]
    # A mailbox's filter refuses mail in this way (RFC 5429).
    if _FAILED.search(plain(subject := header(mail, "subject")).partition(":")[0]):
        return [Finding(Kind.BOUNCE, subject, _recipient(fields))]
    return [Finding(Kind.AUTO_REPLY, f"{what}, not displayed", _recipient(fields))]


def _list_refusal(mail: Message, written: str, returns_ours: bool) -> list[Finding]:
    subject, sends_back = header(mail, "subject"), returns_ours and _is_automatic(mail)
    address = refusing_list(_sender(mail), subject, written, sends_back)
    if address is None:
        return []
    return [Finding(Kind.BOUNCE, f"the list refused it: {written or subject}", (address,))]


def _recipient(fields: dict[str, str]) -> tuple[str, ...]:
    named = f"{fields.get('original-recipient', '')} {fields.get('final-recipient', '')}"
    return tuple(dict.fromkeys(ADDRESS.findall(named.lower())))


def _unstructured(mail: Message, text: str) -> list[Finding]:
    from flufl.bounce import all_failures

    delayed, failed = set(), set(ADDRESS.findall(header(mail, "x-failed-recipients")))
    if not failed and _NOTICE.search(text):
        failed = set(_json_values("emailAddress", text))
    if not failed:
        with suppress(Exception):  # its patterns trip over broken mail; the subject still tells
            delayed, failed = ({_text(each) for each in found} for found in all_failures(mail))
    subject = plain(header(mail, "subject"))
    own = _RETURNED.split(text[: 10 * replies.MAX_READ], maxsplit=1)[0]
    words = " ".join(plain(own).split())
    # The subject goes on with our own title, whose words say nothing about the delivery.
    is_delay = bool(_DELAYED.search(subject) and not _FAILED.search(subject.partition(":")[0]))
    if not (delayed or failed):
        is_delay = is_delay or bool(_STILL_TRYING.search(words))
        is_failure = _FAILED.search(f"{subject} {words}") or _REFUSAL.search(own)
        # A mailer daemon writes for little else, in whatever language.
        is_daemon = re.search(r"mail(er)?.?daemon", header(mail, "from"), re.I)
        is_benign = _SUCCEEDED.search(f"{subject} {words}") or replies.AUTOMATIC.search(subject)
        if not (is_delay or is_failure or (is_daemon and not is_benign)):
            return []
        us = {_sender(mail), *ADDRESS.findall(header(mail, "to").lower())}
        named = [address for address in ADDRESS.findall(own.lower()) if address not in us]
        failed = set(named[:1] or [""])
    if is_delay:
        delayed, failed = delayed | failed, set()
    elif _FAILED.search(subject) and not (failed or _STILL_TRYING.search(words)):
        delayed, failed = set(), delayed
    said = found[0] if (found := _SMTP_REPLY.search(text)) else header(mail, "subject")
    return [
        Finding(kind, said, (address.lower(),))
        for kind, addresses in ((Kind.BOUNCE, failed), (Kind.DELAY, delayed))
        for address in sorted(addresses)[:MAX_FINDINGS]
    ]


def _answer(mail: Message, written: str, from_server: bool, is_report: bool) -> Finding:
    subject = plain(header(mail, "subject"))
    detail = written or header(mail, "subject")
    if _NOT_READ.match(subject) or replies.AUTOMATIC.search(subject) or is_report:
        return Finding(Kind.AUTO_REPLY, detail)
    if from_server:
        return Finding(Kind.ANSWER, detail, why="it comes from a mail server")
    if _is_automatic(mail):
        if replies.TROUBLE.search(f"{subject} {plain(written)}"):
            return Finding(Kind.ANSWER, detail, why="it speaks of trouble with the mail")
        return Finding(Kind.AUTO_REPLY, detail)
    if _ROBOT.search(_sender(mail)) or any(_ROBOT_HEADERS.match(name.lower()) for name in mail):
        why = "it comes from a list, a filter or a ticket system"
    else:
        why = replies.sign_of_a_machine(written)
    return Finding(Kind.ANSWER if why else Kind.REPLY, detail, why=why)


def _is_automatic(mail: Message) -> bool:
    """Return whether the headers show a machine, by RFC 3834 or the habits of older programs."""
    sender = _sender(mail)
    return bool(
        not sender
        or _NOBODY.search(sender.partition("@")[0])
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
    """Return the "Name: value" fields of a text, the first of each name."""
    found = reversed(_FIELD.findall(text))
    return {name.lower(): one_line(value[:1000]) for name, value in found}


def _ids(text: str) -> list[str]:
    return re.findall(r"<([^<>\s]{1,300})>", text) or text.split()[:1]


def _text(address: bytes | str) -> str:
    return address.decode(errors="replace") if isinstance(address, bytes) else address


def _json_values(key: str, text: str) -> list[str]:
    """Return a key's values in JSON, also where that stands as a string inside other JSON."""
    return re.findall(rf'"{key}\\?" ?: ?\\?"([!#-\[\]-~]{{1,300}})', text)
