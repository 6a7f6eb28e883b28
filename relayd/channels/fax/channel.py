"""The fax channel: pages set once for each message, and one pool of modems and servers."""

import threading
from functools import cache

import structlog
from PIL import Image

from relayd.bulletin.model import Mode
from relayd.bulletin.text import to_ascii
from relayd.channels.base import Channel, Message, RetryPolicy, Route
from relayd.channels.fax import forwarding
from relayd.channels.fax.document import Document
from relayd.channels.fax.hylafax import HylafaxRoute
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.numbers import DialPlan, Numbers
from relayd.channels.fax.pages import Typesetter
from relayd.channels.fax.settings import FaxSettings
from relayd.channels.fax.typeface import printable

log = structlog.get_logger()

_LONG_TEXT = 400  # lines; about four pages, and two minutes on the line


class FaxChannel(Channel[Document]):
    name = "fax"

    def __init__(
        self, settings: FaxSettings, centre_name: str, numbers: Numbers | None = None
    ) -> None:
        numbers = numbers or Numbers()
        self._ascii = settings.ascii
        self.by_threat = settings.order == "threat"
        sender = to_ascii(centre_name) if settings.ascii else centre_name
        self._typesetter = Typesetter(settings.text_size, sender, settings.station_id)
        # The delay does not grow: there are few attempts, and each is urgent.
        self.retry = RetryPolicy(settings.attempts, settings.retry_delay, settings.retry_delay)
        plan = _plan(settings, None)
        self.routes = [
            *(_modem_route(modem, settings, numbers) for modem in settings.modems),
            *(
                HylafaxRoute(server, settings.station_id, plan, numbers=numbers)
                for server in settings.servers
            ),
        ]

    def render(self, message: Message) -> Document:
        """The type is set when the pages are first asked for: while the telephone rings."""
        received, missing = forwarding.received_pages(forwarding.faxes(message))
        mode, time, setting = message.bulletin.mode, message.accepted_at, threading.Lock()
        notes = "\n\n".join([*message.notes, *missing])

        @cache
        def typeset() -> Document:
            try:
                return self._typesetter.document(
                    self._text(message),
                    mode,
                    time,
                    label=message.label,
                    notes=notes,
                    received=received,
                )
            except Exception:  # the bare words must still go out
                log.exception("render_failed", channel=self.name, bulletin=message.id)
                return self._typesetter.document(message.bulletin.ascii, mode, time)

        def pages(rows: int | None) -> tuple[Image.Image, ...]:
            with setting:
                return typeset().pages(rows)

        return Document(pages, is_test=mode is Mode.TEST)

    def preview(self, message: Message) -> str:
        lines = [f"*** {printable(message.label)} ***", ""] if message.label else []
        rule = "_" * self._typesetter.columns
        if message.notes:
            lines += [rule, *self._typesetter.lines("\n\n".join(message.notes)), rule, ""]
        lines += self._typesetter.lines(self._text(message))
        for fax in forwarding.faxes(message):
            lines += [rule, printable(f"(the pages of {fax.name} follow)")]
        return "\n".join(lines) + "\n"

    def warnings(self, message: Message) -> list[str]:
        text = "\n".join([*message.notes, self._text(message)])
        found = []
        if lacking := sorted(c for c in set(text) if not c.isspace() and printable(c) != c):
            found.append(f"the fax font lacks {' '.join(lacking[:20])}; these are transliterated")
        if (lines := len(self._typesetter.lines(text))) > _LONG_TEXT:
            found.append(f"the fax has {lines} lines, so each call will take several minutes")
        return found

    def _text(self, message: Message) -> str:
        is_ascii = self._ascii and not message.language  # a national product keeps its accents
        return message.bulletin.ascii if is_ascii else message.bulletin.text


def _plan(settings: FaxSettings, own_prefix: str | None) -> DialPlan:
    prefix = settings.dial_prefix if own_prefix is None else own_prefix
    return DialPlan(prefix, settings.international_prefix, settings.country_code)


def _modem_route(modem: ModemSettings, settings: FaxSettings, numbers: Numbers) -> Route[Document]:
    from relayd.channels.fax.modem.route import ModemRoute

    plan = _plan(settings, modem.dial_prefix)
    route = ModemRoute(modem, settings.station_id, plan.dial, numbers)
    route.settings = (modem, settings.station_id, plan)
    return route
