"""The webhook channel: what is posted, and which endpoints want a message."""

import json
from typing import Any

from relayd.bulletin.countries import country_key, is_country, state_of
from relayd.bulletin.model import Level, Mode
from relayd.bulletin.view import as_json
from relayd.channels.base import Channel, Message, RetryPolicy
from relayd.channels.cap.alert import AlertFiles
from relayd.channels.cap.settings import CapSettings
from relayd.channels.webhook.route import EndpointRoute
from relayd.channels.webhook.settings import WebhookSettings
from relayd.clock import iso
from relayd.events.model import Alerts, point_key
from relayd.events.view import place_reply
from relayd.formats.urls import is_loopback

MAX_RETRY_DELAY = 60
SHORTEST_KEY = 24  # bytes, by Standard Webhooks


class WebhookChannel(Channel[bytes]):
    name = "webhook"

    def __init__(self, settings: WebhookSettings, cap: CapSettings | None, centre: str) -> None:
        self._endpoints, self._centre_name = settings.named, centre
        self._files = AlertFiles(cap, centre) if cap else None
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, MAX_RETRY_DELAY))
        self.routes = [EndpointRoute(*each, settings.timeout) for each in self._endpoints.items()]

    def render(self, message: Message) -> bytes:
        cap = self._files.of(message).content.decode() if self._files else None
        return json.dumps(self._body(message, cap), separators=(",", ":")).encode()

    def preview(self, message: Message) -> str:
        """The long parts are in the preview already."""
        body = self._body(message, "(the CAP alert)" if self._files else None)
        data = body["data"]
        data |= {"text": "(the whole text)", "facts": "(what was understood)"}
        data["places"] = f"(the alert states of {len(data['places'])} places)"
        return json.dumps(body, indent=2, ensure_ascii=False)

    def wants(self, address: str, message: Message) -> bool:
        if (endpoint := self._endpoints.get(address)) is None:
            return message.bulletin.mode is Mode.REAL  # its settings are broken, or another host's
        if message.bulletin.mode not in endpoint.modes:
            return False
        alerts = message.alerts
        if alerts is None or message.bulletin.unsure or not message.bulletin.level:
            return True
        if endpoint.places:
            levels = {level for place in endpoint.places for level in _levels_at(place, alerts)}
        else:
            levels = {alerts.level, *(state.level for state in alerts.places)}
        return bool(levels & {None, *(endpoint.levels or Level)})

    def review(self) -> list[str]:
        found = []
        for name, each in self._endpoints.items():
            if each.address.scheme == "http" and not is_loopback(each.address.host or ""):
                found.append(f"webhook {name}: it is reached without TLS; use https://")
            if min(map(len, each.keys)) < SHORTEST_KEY:
                found.append(f"webhook {name}: its secret is under {SHORTEST_KEY} bytes; renew it")
            if Level.ADVISORY in each.levels and Level.WATCH not in each.levels:
                found.append(f'webhook {name}: it gets advisories but no watch; add "watch"')
        return found

    def _body(self, message: Message, cap: str | None) -> dict[str, Any]:
        """These keys are public."""
        bulletin, alerts = message.bulletin, message.alerts or Alerts("")
        facts = as_json(bulletin)
        for key in ("text", "replacements", "heading"):
            del facts[key]
        return {
            "type": f"bulletin.{bulletin.mode}",
            "timestamp": iso(message.accepted_at),
            "data": {
                "id": message.id,
                "centre": self._centre_name,
                "mode": bulletin.mode,
                "title": bulletin.title,
                "heading": message.heading and str(message.heading),
                "event": alerts.event,
                "level": alerts.level,
                "state": alerts.status if alerts.level else None,
                "places": list(map(place_reply, alerts.places)),
                "earlier": [id for id, _ in alerts.earlier],
                "corrects": alerts.corrects,
                "retracts": alerts.retracts,
                "notes": message.notes,
                "facts": facts,
                "text": bulletin.text,
                "cap": cap,
            },
        }


def _levels_at(place: str, alerts: Alerts) -> set[Level | None]:
    """The levels that may hold at a place. Only a country can be known to be left out."""
    key, point = country_key(place), point_key(place)
    found: set[Level | None] = {
        state.level
        for state in alerts.places
        if point == state.place[1] or key in (state.place[0], state_of(state.place[0]))
    }
    if not found and not is_country(key):
        found = {state.level for state in alerts.places}
    # An area such as "coasts within 1000 km", or none at all, may include the place.
    found |= {state.level for state in alerts.places if not is_country(state.place[0])}
    if all(state.level is not alerts.level for state in alerts.places):
        found.add(alerts.level)
    return found
