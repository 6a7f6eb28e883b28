"""The webhook channel: which endpoints want a message, and the POST to each of them.

A POST is signed as Standard Webhooks specifies.
"""

import asyncio
import hmac
import json
import ssl
from base64 import b64encode
from typing import Any

import aiohttp

from relayd import clock
from relayd.bulletin.countries import country_key, is_country, misspelt_country, state_of
from relayd.bulletin.model import Level, Mode, as_json
from relayd.channels.base import Channel, Job, Message, Outcome, RetryPolicy, Route, Verdict
from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import AlertFiles
from relayd.channels.webhook.settings import EndpointSettings, WebhookSettings
from relayd.clock import iso
from relayd.events.model import Alerts, Basis, Place, place_reply, point_key
from relayd.formats.addresses import is_loopback
from relayd.formats.mime import mail_date
from relayd.net import lookup
from relayd.net.http import cause_of
from relayd.net.tls import client_context

MAX_RETRY_DELAY = 60
SHORTEST_KEY = 24  # bytes, by Standard Webhooks

CONNECT_SECONDS = 10
LONGEST_WAIT = 300  # for Retry-After; the later messages of the series wait behind this one
# Other statuses, 401 and 404 too, are often those of an endpoint that is being restarted.
_FOR_GOOD = {400, 410, 413, 415, 422}


class WebhookChannel(Channel[bytes]):
    name = "webhook"

    def __init__(
        self,
        settings: WebhookSettings,
        cap: CapSettings | None,
        centre: str,
        countries: frozenset[str] = frozenset(),
    ) -> None:
        self._endpoints, self._centre_name = settings.named, centre
        self._files = AlertFiles(cap, centre, countries) if cap else None
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, MAX_RETRY_DELAY))
        self.routes = [EndpointRoute(*each, settings.timeout) for each in self._endpoints.items()]

    def render(self, message: Message) -> bytes:
        cap = self._files.of(message).content.decode() if self._files else None
        return json.dumps(self._body(message, cap), separators=(",", ":")).encode()

    def preview(self, message: Message) -> str:
        """Show the JSON body, without the long parts that the preview has already."""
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
        if (
            alerts is None
            or message.bulletin.unsure
            or not (message.bulletin.level or alerts.reading)
        ):
            return True
        if endpoint.places:
            levels = {level for place in endpoint.places for level in _levels_at(place, alerts)}
        else:
            levels = {alerts.level, *(level for _, level in _all_places(alerts))}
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
            found += [
                f"webhook {name}: {place!r} is no country, so it may get every alert; is it {near}?"
                for place in each.places
                if (near := misspelt_country(place))
            ]
        return found

    def _body(self, message: Message, cap: str | None) -> dict[str, Any]:
        """Build the JSON body. Its keys are public."""
        bulletin, alerts = message.bulletin, message.alerts or Alerts("")
        facts, has_state = as_json(bulletin), alerts.level or alerts.basis is not Basis.STATED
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
                "state": alerts.status if has_state else None,
                "basis": alerts.basis if has_state else None,
                "places": [*map(place_reply, alerts.places), *map(place_reply, alerts.assumed)],
                "earlier": [id for id, _ in alerts.earlier],
                "corrects": alerts.corrects,
                "retracts": alerts.retracts,
                "notes": message.notes,
                "facts": facts,
                "text": bulletin.text,
                "cap": cap,
            },
        }


def _all_places(alerts: Alerts) -> list[tuple[Place, Level | None]]:
    """Each place with its level, which is None if it is not known."""
    known = [(each.place, each.level) for each in alerts.places]
    return [*known, *((each.place, None) for each in alerts.assumed)]


def _levels_at(name: str, alerts: Alerts) -> set[Level | None]:
    """The levels that may hold at a place. Only a country can be known to be left out."""
    key, point, places = country_key(name), point_key(name), _all_places(alerts)
    found = {level for at, level in places if point == at[1] or key in (at[0], state_of(at[0]))}
    if not found and not is_country(key):
        found = {level for _, level in places}
    # An area such as "coasts within 1000 km", or none at all, may include the place.
    found |= {level for at, level in places if not is_country(at[0])}
    if all(level is not alerts.level for _, level in places):
        found.add(alerts.level)
    return found


class EndpointRoute(Route[bytes]):
    slots = 4

    def __init__(self, name: str, endpoint: EndpointSettings, timeout: float) -> None:
        self.name, self.settings = name, (endpoint, timeout)
        self._endpoint, self._url, self._timeout = endpoint, endpoint.address, timeout
        self._tls: ssl.SSLContext | None = None

    def serves(self, address: str) -> bool:
        return address.casefold() == self.name.casefold()

    async def send(self, payload: bytes, job: Job) -> Outcome:
        """Post on a new connection. If an idle one had died, nobody would know what arrived."""
        began = False

        async def begin(*_: object) -> None:
            nonlocal began
            began = True

        trace = aiohttp.TraceConfig()
        trace.on_connection_create_end.append(begin)
        limits = aiohttp.ClientTimeout(total=self._timeout, connect=CONNECT_SECONDS)
        try:
            await self._look_up()
            async with (
                aiohttp.ClientSession(timeout=limits, trace_configs=[trace]) as session,
                session.post(
                    self._url,
                    data=payload,
                    headers=self._headers(job.delivery, payload),
                    allow_redirects=False,
                    ssl=await self._context() or True,
                ) as answer,
            ):
                return _outcome(answer)
        except (aiohttp.ClientError, OSError) as error:
            if began:
                return Outcome(Verdict.UNKNOWN, f"no answer: {cause_of(error)}")
            return Outcome(Verdict.ROUTE_DOWN, f"cannot connect: {cause_of(error)}")

    async def probe(self) -> Outcome:
        """Connect without a request, since any request might sound a siren."""
        try:
            await self._look_up()
            async with asyncio.timeout(CONNECT_SECONDS):
                _, link = await asyncio.open_connection(
                    self._url.raw_host,
                    self._url.port,
                    ssl=await self._context(),
                    happy_eyeballs_delay=0.25,
                )
        except (OSError, UnicodeError) as error:
            return Outcome(Verdict.ROUTE_DOWN, f"cannot connect: {cause_of(error)}")
        link.close()
        return Outcome(Verdict.ACCEPTED, "it takes connections")

    async def close(self) -> None:
        pass

    async def _look_up(self) -> None:
        await lookup.resolve(self._url.raw_host or "", self._url.port or 0)

    async def _context(self) -> ssl.SSLContext | None:
        if self._tls is None and self._url.scheme == "https":
            self._tls = await asyncio.to_thread(client_context, self._endpoint.ca_file)
        return self._tls

    def _headers(self, id: str, body: bytes) -> dict[str, str]:
        time = str(int(clock.now().timestamp()))
        signed = f"{id}.{time}.".encode() + body
        digests = (hmac.digest(key, signed, "sha256") for key in self._endpoint.keys)
        return {
            "Content-Type": "application/json",
            "User-Agent": "relayd",
            "Idempotency-Key": id,
            "webhook-id": id,
            "webhook-timestamp": time,
            "webhook-signature": " ".join(f"v1,{b64encode(each).decode()}" for each in digests),
        }


def _outcome(answer: aiohttp.ClientResponse) -> Outcome:
    """Judge the answer by its status. Its body is not kept, since it may repeat the URL."""
    status, words = answer.status, f"HTTP {answer.status}"
    if 200 <= status < 300:
        return Outcome(Verdict.ACCEPTED, words)
    if 300 <= status < 400:
        return Outcome(Verdict.REFUSED, f"{words}: relayd follows no redirect; correct the url")
    if status in _FOR_GOOD:
        return Outcome(Verdict.REFUSED, words)
    wait = min(_seconds(answer.headers.get("Retry-After", "")), LONGEST_WAIT)
    # A proxy that gave up on the endpoint may have passed the message on.
    verdict = Verdict.UNKNOWN if status in (502, 504) else Verdict.TRY_LATER
    return Outcome(verdict, f"{words}, retry after {wait:.0f} s" if wait else words, wait=wait)


def _seconds(retry_after: str) -> float:
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after)
    time = mail_date(retry_after)
    return max(0, (time - clock.now()).total_seconds()) if time else 0
