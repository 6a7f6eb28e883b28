"""The WIS2 channel. Each broker is one delivery, over a connection that is kept open."""

import json

from relayd.bulletin.heading import Heading
from relayd.channels.base import Channel, Message, RetryPolicy
from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import AlertFiles
from relayd.channels.spec import Context
from relayd.channels.wis2 import documents
from relayd.channels.wis2.documents import Publication
from relayd.channels.wis2.routes import BrokerRoute, Wis2boxRoute
from relayd.channels.wis2.settings import WARNINGS, Wis2Settings
from relayd.formats.addresses import is_loopback

MAX_RETRY_DELAY = 30


class Wis2Channel(Channel[Publication]):
    name = "wis2"

    def __init__(self, settings: Wis2Settings, context: Context) -> None:
        cap: CapSettings = context.settings["cap"]
        self._settings, self._files = (
            settings,
            AlertFiles(cap, context.centre_name, context.countries),
        )
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, MAX_RETRY_DELAY))
        self.routes = [
            (Wis2boxRoute if each.wis2box else BrokerRoute)(name, each, settings, context)
            for name, each in settings.named.items()
        ]

    def render(self, message: Message) -> Publication:
        return Publication(self._files.of(message), message.accepted_at, self._heading(message))

    def _heading(self, message: Message) -> Heading | None:
        """Return the heading under which WMO's gateways are asked to put the file on the GTS."""
        settings = self._settings
        if message.relayed or not settings.gts_heading:  # that is for the text's own centre to do
            return None
        if settings.cap_heading:
            return Heading.at(settings.cap_heading, message.accepted_at)
        return message.heading if settings.names_text_heading else None

    def preview(self, message: Message) -> str:
        settings, of = self._settings, self.render(message)
        kinds, shown = {each.wis2box for each in settings.brokers}, []
        if False in kinds:
            said = documents.notification(of, settings, self._files.settings.base_url, of.sent)
            shown += [f"Topic: {settings.topic}", json.dumps(said, indent=2)]
        if True in kinds:
            shown += [f"To wis2box, for {settings.dataset}: {of.file.name}"]
        return "\n".join(shown)

    def review(self) -> list[str]:
        found = [
            f"wis2 broker {name}: it is reached without TLS; write its url as mqtts://"
            for name, each in self._settings.named.items()
            if not (each.broker.secure or is_loopback(each.broker.host))
        ]
        if not self._settings.topic.endswith(f"/{WARNINGS}"):
            found.append(f"wis2.topic: WMO's topic for CAP ends in /{WARNINGS}, and this does not")
        if self._settings.names_text_heading:
            found.append(
                "wis2.gts_heading: WMO's gateways may put the CAP file on the GTS under the "
                "heading of the text; remove this key, or give wis2.cap_heading"
            )
        return found
