"""The SMS channel and its routes, through Apprise."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import quote

from relayd.bulletin.model import Level, Status
from relayd.channels.apprise_route import (
    AppriseRoute,
    Fault,
    Note,
    Reply,
    require_apprise,
)
from relayd.channels.base import Channel, Job, Message, Outcome, RetryPolicy, Verdict
from relayd.channels.sms import providers
from relayd.channels.sms.providers import Refusal
from relayd.channels.sms.settings import PLACEHOLDER, SmsProvider, SmsSettings
from relayd.channels.sms.text import Recipient, ShortMessage, is_gsm, template_fault
from relayd.formats.addresses import is_loopback

_MAX_RETRY_DELAY = 60.0
_PLAIN_HTTP = re.compile(r"(?:form|json|xml)://(?:[^/?]*@)?(\[[^]]*]|[^:/?]*)", re.IGNORECASE)


class SmsRoute(AppriseRoute[ShortMessage]):
    def __init__(self, name: str, provider: SmsProvider, *, has_backup: bool) -> None:
        super().__init__(name, provider.url, has_backup=has_backup)
        self.settings = (provider, has_backup)
        self._provider, self._known = provider, providers.PROVIDERS.get(provider.scheme)

    def note(self, payload: ShortMessage, job: Job) -> Note:
        text = payload.text(*Recipient.all_of(job))
        fields = None if is_gsm(text) else providers.UNICODE_FIELDS.get(self._provider.scheme)
        return Note("", text, job.address, fields)

    def url_for(self, address: str) -> str:
        return super().url_for(address).replace(PLACEHOLDER, quote(address, safe=""))

    def judge(self, outcome: Outcome, reply: Reply) -> Outcome:
        body, known, success = reply.body, self._known, self._provider.success
        code = providers.provider_code(known, body) if known else None
        if 200 <= reply.status < 300:
            if outcome.verdict is Verdict.ACCEPTED:
                if success:
                    is_yes = bool(re.search(success, body))
                else:
                    is_yes = code == known.yes if known else not providers.tells_of_failure(body)
                if is_yes:
                    return outcome
                if (code is None or success) and not providers.tells_of_failure(body):
                    return Outcome(Verdict.UNKNOWN, "the reply is not the one that means success")
        elif reply.status >= 500 or reply.status == 429:
            return outcome
        kind = providers.refusal(body, known, code)
        if reply.status >= 300 and kind is Refusal.OTHER:
            return outcome
        numbered = f", code {code}" if code and re.fullmatch(r"\d{1,4}", code) else ""
        detail = f"{kind} (HTTP {reply.status}{numbered})"
        if kind in (Refusal.CREDIT, Refusal.LOGIN):
            return Fault(Verdict.ROUTE_DOWN, detail, lasting=True)
        # What blames neither the number nor our pace may well be the account's fault.
        return (Fault if kind is Refusal.OTHER else Outcome)(Verdict.TRY_LATER, detail)


class SmsChannel(Channel[ShortMessage]):
    name = "sms"
    failover = True

    def __init__(self, settings: SmsSettings) -> None:
        require_apprise("[sms]")
        self._settings = settings
        self.routes = [
            SmsRoute(f"sms-{number}", provider, has_backup=number < len(settings.providers))
            for number, provider in enumerate(settings.providers, 1)
        ]
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, _MAX_RETRY_DELAY))

    def render(self, message: Message) -> ShortMessage:
        return ShortMessage.of(message, self._settings)

    def preview(self, message: Message) -> str:
        """The text for a recipient without a level of its own, then for each level and state."""
        short, first = self.render(message), {}
        for place in reversed(message.alerts.places if message.alerts else ()):
            to = Recipient(place.level, place.status, place.arrival, place.country)
            first[list(Status).index(place.status), list(Level).index(place.level)] = to
        recipients = [Recipient(), *(first[key] for key in sorted(first))]
        for each in message.alerts.assumed if message.alerts else ():
            stands = each.status is Status.IN_EFFECT
            recipients.append(Recipient(None, each.status, country=each.country, assumed=stands))
        return "\n".join(dict.fromkeys(map(short.text, recipients)))

    def preview_for(self, message: Message, jobs: Iterable[Job]) -> str:
        """Each text that these numbers get. Of those that differ only in the wave, the first."""
        short, texts = self.render(message), dict[str, str]()
        for readers in map(Recipient.all_of, jobs):
            kind = short.text(*(replace(each, arrival=None) for each in readers))
            if kind not in texts:
                texts[kind] = short.text(*readers)
        return "\n".join(texts.values())

    def warnings(self, message: Message) -> list[str]:
        found = self._template_warnings()
        if (doubts := self._unicode_warnings("this text")) and not is_gsm(self.preview(message)):
            found += doubts
        return found

    def review(self) -> list[str]:
        settings, found = self._settings, self._template_warnings()
        for number, provider in enumerate(settings.providers, 1):
            key, scheme = f"sms.providers[{number}]", provider.scheme
            if not (provider.success or scheme in (*providers.PROVIDERS, *providers.REFUSE_OPENLY)):
                found.append(
                    f"{key}: relayd cannot see every refusal by {scheme}://, so a refused SMS may "
                    "count as delivered; set `success` to the reply that means yes"
                )
            plain = _PLAIN_HTTP.match(provider.url.get_secret_value())
            if plain and not is_loopback(plain[1].strip("[]")):
                found.append(f"{key}: {scheme}:// sends its login in clear; write {scheme}s://")
        words = "".join(settings.words.model_dump().values())
        if settings.template and not is_gsm(settings.template + words):
            found += self._unicode_warnings("the template")
        return found

    def _unicode_warnings(self, what: str) -> list[str]:
        """Name each provider that is not known to keep a text outside the GSM alphabet."""
        return [
            f"sms.providers[{number}]: {what} needs Unicode, and the URL does not ask for it; add "
            "the provider's option if it has one, and send a test to a telephone"
            for number, provider in enumerate(self._settings.providers, 1)
            if provider.scheme not in (*providers.UNICODE_FIELDS, *providers.DETECT_UNICODE)
            and not re.search(r"(?i)unicode|coding|ucs", provider.url.get_secret_value())
        ]

    def _template_warnings(self) -> list[str]:
        settings = self._settings
        if not settings.template:
            return []
        if fault := template_fault(settings):
            return [f"sms.template: {fault}. Until then the standard text is sent"]
        for level, status in ((level, status) for level in Level for status in Status):
            short = ShortMessage("TSUNAMI MESSAGE NUMBER 001", (), level, status, False, settings)
            to = Recipient(level, status, datetime(2000, 1, 1, tzinfo=UTC), "Portugal")
            if not short.templated(to):
                state = f"{level} {status}".replace("_", " ")
                return [
                    f"sms.template: for {state!r} the standard text is sent; put "
                    "{arrival} inside [...], or shorten the template, or raise sms.max_parts"
                ]
        return []
