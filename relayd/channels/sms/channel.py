"""The SMS text and its routes, through Apprise."""

from dataclasses import dataclass
from urllib.parse import quote

from anyascii import anyascii

from relayd.bulletin.model import Level, Phase
from relayd.channels.apprise_route import AppriseRoute, Note, marked, require_apprise
from relayd.channels.base import Channel, Job, Message, RetryPolicy
from relayd.channels.sms.settings import PLACEHOLDER, SmsSettings
from relayd.printable import one_line

MAX_CHARACTERS = 160
_MAX_RETRY_DELAY = 60.0
# The ASCII characters that the GSM 03.38 alphabet lacks, or counts twice.
_GSM = str.maketrans("`^{}[]\\~|", "'-()()/-/")
_CLOSED = {Phase.END: " ENDED", Phase.CANCELLATION: " CANCELLED"}


@dataclass(frozen=True)
class ShortMessage:
    title: str  # in the GSM alphabet; a drill says so in its first word
    level: Level | None
    closed: str  # said after each level, so that an end is not taken for a new alert

    def line(self, own: Level | None) -> str:
        """One SMS. Only the title is ever shortened."""
        levels = "".join(
            f". {label}: {level.upper()}{self.closed}"
            for label, level in (("Highest level", self.level), ("Your level", own))
            if level
        )
        ending = levels or (f".{self.closed}" if self.closed else "")
        room = MAX_CHARACTERS - len(ending)
        if len(self.title) <= room:
            return self.title + ending
        cut = self.title[: room - 3]
        return f"{cut.rpartition(' ')[0] if ' ' in cut[-20:] else cut}...{ending.removeprefix('.')}"


class SmsRoute(AppriseRoute[ShortMessage]):
    def note(self, payload: ShortMessage, job: Job) -> Note:
        return Note("", payload.line(job.level))

    def url_for(self, address: str) -> str:
        return super().url_for(address).replace(PLACEHOLDER, quote(address, safe=""))


class SmsChannel(Channel[ShortMessage]):
    name = "sms"
    failover = True

    def __init__(self, settings: SmsSettings) -> None:
        require_apprise("[sms]")
        self.routes = [
            SmsRoute(f"sms-{number}", provider.url, has_backup=number < len(settings.providers))
            for number, provider in enumerate(settings.providers, 1)
        ]
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, _MAX_RETRY_DELAY))

    def render(self, message: Message) -> ShortMessage:
        bulletin = message.bulletin
        title = one_line(anyascii(bulletin.title).translate(_GSM)).strip(". ") or "TSUNAMI MESSAGE"
        closed = _CLOSED.get(bulletin.phase, "") if bulletin.phase else ""
        return ShortMessage(marked(title, bulletin.mode), bulletin.level, closed)

    def preview(self, message: Message) -> str:
        """The line for a recipient without a level of its own, then for each level."""
        short = self.render(message)
        levels = [level for level in Level if message.bulletin.areas.get(level)]
        return "\n".join(short.line(level) for level in (None, *levels))
