"""`relayd check --probe`: log in everywhere and ask each modem, sending nothing."""

import asyncio
from typing import Any, TypedDict

from relayd.channels.base import Route, Verdict
from relayd.cli.client import Client
from relayd.config.mailbox import MailboxSettings
from relayd.config.relay import RelayBroker, RelayFeed
from relayd.dispatch.routes import probe
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.formats.mqtt import Connection, MqttError


class Row(TypedDict):
    channel: str
    name: str
    up: bool
    detail: str


async def probe_all(setup: Setup) -> list[Row]:
    config = setup.config
    daemon = Client(config.state_dir)
    reply = await asyncio.to_thread(daemon.post, "probe") if daemon.is_running() else {}
    daemons = {(row["channel"], row["name"]): row for row in reply.get("routes", ())}
    probes = [
        _route(channel.name, route, daemons.get((channel.name, route.name)))
        for channel in setup.channels.values()
        for route in channel.routes
    ]
    for section in (config.receipts, config.relay):
        probes += map(_mailbox, section.mailboxes if section else ())
    if config.relay:
        probes += [*map(_feed, config.relay.feeds), *map(_broker, config.relay.brokers)]
    if config.database:
        probes.append(asyncio.to_thread(_database, config.database.get_secret_value()))
    return await asyncio.gather(*probes)


async def _route(channel: str, route: Route[Any], daemons: Row | None) -> Row:
    # A running daemon has the modems and the GTS links open.
    if daemons and route.exclusive:
        return daemons
    outcome = await probe(route)
    await route.close()
    return _row(channel, route.name, outcome.verdict is Verdict.ACCEPTED, outcome.detail)


async def _mailbox(settings: MailboxSettings) -> Row:
    from relayd.intake import mailbox

    fault = await mailbox.probe(settings)
    return _row("mailbox", settings.name, not fault, fault or "ready")


async def _feed(feed: RelayFeed) -> Row:
    from relayd.formats.feeds import MAX_FEED_BYTES, read_feed
    from relayd.intake.relay.download import downloader

    try:
        async with downloader(feed) as web:
            entries = read_feed((await web.get(feed.address, MAX_FEED_BYTES)).body or b"")
    except (InputError, OSError) as error:
        return _row("feed", feed.name, False, str(error))
    return _row("feed", feed.name, True, f"entries: {len(entries)}")


async def _broker(source: RelayBroker) -> Row:
    """Under an id of its own, since a second client would throw out the daemon's."""
    try:
        async with Connection(source.broker):
            return _row("broker", source.name, True, "connected")
    except MqttError as error:
        return _row("broker", source.name, False, str(error))


def _database(url: str) -> Row:
    from relayd.journal.replica.postgresql import Connector

    fault = Connector(url, "").probe()
    return _row("journal", "database", not fault, fault or "ready")


def _row(channel: str, name: str, up: bool, detail: str) -> Row:
    return {"channel": channel, "name": name, "up": up, "detail": detail}
