"""Reads a mail server's reply to find whose fault a refusal is. Pure."""

import re
from collections.abc import Collection

from relayd.channels.email.session import Refusal, Reply

# Objections to us that come too late to look like it: from Postfix at RCPT, and from Exchange,
# Gmail and Amazon SES as late as after the message. Every other recipient would get the same.
_ABOUT_US = re.compile(
    r"530 |5\d\d 5\.(1\.[78]|2\.25[1-5]|4\.5|7\.(57|60)) "
    r"|5.*((Sender address|Client host|Helo command) rejected|Email address is not verified"
    r"|Sending paused|Access denied.*\bses:Send|relay limit exceeded"
    r"|Sender throttled|STOREDRV\.Submission.*(SendAsDenied|QuotaExceeded|OutboundSpam))"
    r"|4.*Daily message quota exceeded"
)
_NO_RELAYING = re.compile(r"relay(ing)? (access )?(denied|not permitted)|unable to relay", re.I)
_BAD_ADDRESS = re.compile(
    r"\d+ [45]\.1\.(1|2|3|4|6|10) |.*(no such (user|recipient|mailbox)|user unknown"
    r"|unknown (user|recipient)|(recipient|user|mailbox) (not found|does not exist))",
    re.I,
)
# After the message, these may mean the sender's own mailbox.
_BAD_MAILBOX = re.compile(r"\d+ [45]\.2\.[012] |.*gr[ae]y-?list", re.I)
_TOO_FAST = re.compile(
    r"\brate\b|rate-?limit|throttl|too (fast|quickly|much mail)|slow down"
    r"|too many (messages|e?-?mails|recipients from)|per (second|minute)",
    re.I,
)
_BY_THE_SECOND = re.compile(r"Maximum sending rate exceeded|per second", re.I)
_TOO_MANY_RECIPIENTS = re.compile(
    r"\d+ [45]\.5\.3 |.*(too many recipients(?! from)|recipient count exceeds)", re.I
)
# Amazon SES answers "Ok ID", and Exchange gives the Message-ID that it will use.
_PROVIDER_ID = re.compile(r"^Ok ([\w-]{20,200})$|<([^<>@\s]{1,200})@[^<>\s]+>")
IN_A_ROW = 3  # recipients whose refusal, with nothing accepted after it, is the server's fault
MAX_REMEMBERED = 100_000  # deliveries


class Rejections:
    """One server's 5xx replies that blame neither us nor the recipient in words that we know.

    One alone may be a rule against that address. Several in a row show that the server takes no
    mail from us, as when an account is paused.
    """

    def __init__(self) -> None:
        self._deliveries: set[str] = set()
        self._in_a_row = 0

    @property
    def show_a_fault(self) -> bool:
        return self._in_a_row >= IN_A_ROW

    def add(self, deliveries: Collection[str]) -> bool:
        """Note a refusal. Return whether the server had refused all of these before."""
        if len(self._deliveries) > MAX_REMEMBERED:
            self._deliveries.clear()
        # Retries come together, so they would make a row of refusals that were far apart.
        new = set(deliveries) - self._deliveries
        self._deliveries |= new
        self._in_a_row += len(new)
        return not new

    def accepted(self) -> None:
        self._in_a_row = 0


def is_about_us(reply: Reply) -> bool:
    return bool(_ABOUT_US.match(str(reply)))


def refuses_to_relay(reply: Reply) -> bool:
    return bool(_NO_RELAYING.search(reply.text))


def blames_recipient(refusal: Refusal) -> bool:
    words = str(refusal)
    return bool(_BAD_ADDRESS.match(words) or (refusal.step == "RCPT" and _BAD_MAILBOX.match(words)))


def says_too_fast(refusal: Refusal) -> bool:
    reply = refusal.reply
    return reply.code < 500 and bool(_TOO_FAST.search(reply.text)) and not blames_recipient(refusal)


def limits_by_the_second(reply: Reply) -> bool:
    return bool(_BY_THE_SECOND.search(reply.text))


def says_too_many_at_once(reply: Reply) -> bool:
    """Whether this is Exchange Online's refusal of a fourth message at once from a mailbox."""
    return str(reply).startswith("432 4.3.2 ")


def says_too_many_recipients(refusal: Refusal) -> bool:
    full = refusal.step == "RCPT" and refusal.reply.code == 452  # RFC 5321, 4.5.3.1.10
    return bool(_TOO_MANY_RECIPIENTS.match(str(refusal))) or (
        full and not blames_recipient(refusal) and not says_too_fast(refusal)
    )


def provider_id(reply: Reply) -> str:
    """The id under which a provider passes the message on, if its 250 names one."""
    found = _PROVIDER_ID.search(reply.text)
    return (found[1] or found[2]) if found else ""
