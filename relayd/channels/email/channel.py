"""The email channel: a plain-text mail, with the title as its subject."""

import re
from collections.abc import Callable

from relayd.bulletin.model import Mode
from relayd.bulletin.text import to_ascii
from relayd.channels.base import RECEIVED_PAGES, Attachment, Channel, Message, RetryPolicy, Services
from relayd.channels.email.message import MAX_SUBJECT, RULE, Mail, compose, one_line
from relayd.channels.email.server import SmtpRoute
from relayd.channels.email.settings import EmailSettings
from relayd.channels.language import mark_in, phrases

MAX_RETRY_DELAY = 60  # seconds; the longest that a warning waits once greylisting has lifted
SUBJECT_IN_VIEW = 60  # characters; a list of mail may show no more


class EmailChannel(Channel[Mail]):
    name = "email"
    failover = True
    after_if_attached = 0.25  # encoding and sending megabytes would slow the other channels' start
    cap_file: Callable[[Message], Attachment] | None = None

    def __init__(
        self, settings: EmailSettings, centre_name: str, services: Services | None = None
    ) -> None:
        self._settings = settings
        self._centre_name = self._spelled(centre_name)
        self.routes = [
            SmtpRoute(
                server,
                settings.sender,
                has_backup=server is not settings.servers[-1],
                services=services,
            )
            for server in settings.servers
        ]
        self.retry = RetryPolicy(
            settings.attempts, settings.retry_delay, max(settings.retry_delay, MAX_RETRY_DELAY)
        )

    def render(self, message: Message) -> Mail:
        return compose(
            self._settings,
            message_id=message.id,
            subject=self._subject(message),
            body=self._body(message),
            date=message.accepted_at,
            sender_name=self._centre_name,
            attachments=self._attachments(message),
            read_receipt=self._settings.read_receipts and not message.notice,
            link_words=phrases(message.language, "notes")["link"],
        )

    def preview(self, message: Message) -> str:
        lines = [f"From: {self._settings.sender}"]
        if self._settings.reply_to:
            lines.append(f"Reply-To: {self._settings.reply_to}")
        lines.append(f"Subject: {self._subject(message)}")
        lines += [
            f"Attached: {one_line(file.name)} ({len(file.content):,} bytes)"
            for file in self._attachments(message)
        ]
        return "\n".join([*lines, "", self._body(message)])

    def review(self) -> list[str]:
        lacking = self._settings.attach_cap and not self.cap_file
        return ["email.attach_cap: nothing is attached without a [cap] section"] if lacking else []

    def _attachments(self, message: Message) -> tuple[Attachment, ...]:
        cap = [self.cap_file(message)] if self.cap_file and not message.notice else []
        files = (each for each in message.attachments if each.content_type != RECEIVED_PAGES)
        return (*files, *cap)

    def _subject(self, message: Message) -> str:
        """A drill never looks real, even to someone who reads no further."""
        bulletin, language = message.bulletin, message.language
        subject = one_line(bulletin.title if language else self._spelled(bulletin.title))
        if (label := mark_in(language, one_line(message.label))) and not subject.startswith(
            f"{label}:"
        ):
            subject = f"{label}: {subject}"
        mark = bulletin.mode.upper()
        seen = not label and re.search(rf"\b{mark}\b", subject)
        if bulletin.mode is not Mode.REAL and not (seen and seen.end() <= SUBJECT_IN_VIEW):
            subject = f"{mark_in(language, mark)}: {subject}"
        return subject[:MAX_SUBJECT]

    def _body(self, message: Message) -> str:
        is_ascii = self._settings.ascii and not message.language
        text = message.bulletin.ascii if is_ascii else message.bulletin.text
        return "\n\n".join([*message.notes, RULE, text]) if message.notes else text

    def _spelled(self, text: str) -> str:
        return to_ascii(text) if self._settings.ascii else text
