"""The WIS2 channel. Each broker is one delivery."""

import json

from relayd.channels.base import Channel, Message, RetryPolicy
from relayd.channels.cap.alert import AlertFiles
from relayd.channels.cap.settings import CapSettings
from relayd.channels.spec import Context
from relayd.channels.wis2 import documents
from relayd.channels.wis2.documents import Publication
from relayd.channels.wis2.route import BrokerRoute
from relayd.channels.wis2.settings import WARNINGS, Wis2Settings
from relayd.formats.urls import is_loopback

MAX_RETRY_DELAY = 30


class Wis2Channel(Channel[Publication]):
    name = "wis2"

    def __init__(self, settings: Wis2Settings, context: Context) -> None:
        cap: CapSettings = context.settings["cap"]
        self._settings, self._files = settings, AlertFiles(cap, context.centre_name)
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, MAX_RETRY_DELAY))
        self.routes = [BrokerRoute(*each, settings, context) for each in settings.named.items()]

    def render(self, message: Message) -> Publication:
        # Another centre's heading must not return to the GTS with our file under it.
        named = self._settings.gts_heading and not message.relayed
        heading = message.heading if named else None
        return Publication(self._files.of(message), message.accepted_at, heading)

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
        return found
