"""Stand-ins for the relay's sources: the same names, trust and rules, and nothing live is read."""

import re
import socket
from contextlib import AsyncExitStack
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

import structlog

from relayd.alarms.problems import Problems
from relayd.channels.fax.stubs.hfaxd import hfaxd_stub
from relayd.config.relay import (
    RelayFaxServer,
    RelayFeed,
    RelayListener,
    RelayMailbox,
    RelaySettings,
    WebSource,
)
from relayd.dryrun import mailbox
from relayd.intake.folder import File, watch
from relayd.stubs.phones import Phones

log = structlog.get_logger()

LOOPBACK = IPv4Address("127.0.0.1")


async def stand_in(settings: RelaySettings, stack: AsyncExitStack, out: Path) -> RelaySettings:
    """Each source but a listener gets a folder under `out`/relay, and the log says which."""

    def folder(name: str, takes: str) -> Path:
        label = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60] or "source"
        path = out.absolute() / "relay" / label
        while path in folders:
            path = path.with_name(f"{path.name}-2")
        folders.append(path)
        path.mkdir(parents=True, exist_ok=True)
        log.info("relay_stand_in", source=name, folder=str(path), takes=takes)
        return path

    folders: list[Path] = []
    sources: dict[str, list[object]] = {
        "listeners": [_listener(each) for each in settings.listeners],
        "folders": [
            each.model_copy(update={"path": folder(each.name, "GTS files")})
            for each in settings.folders
        ],
        "mailboxes": [
            await _mailbox(each, stack, folder(each.name, ".eml files"))
            for each in settings.mailboxes
        ],
        "feeds": [
            await _feed(each, stack, folder(each.name, "CAP files or bulletins"))
            for each in (*settings.feeds, *settings.brokers)
        ],
        "brokers": [],
        "fax_servers": [
            await _fax_server(each, stack, folder(each.name, "TIFF files"))
            for each in settings.fax_servers
        ],
    }
    return settings.model_copy(update={key: tuple(each) for key, each in sources.items()})


def _listener(real: RelayListener) -> RelayListener:
    """127.0.0.1 stands for the announced peers."""
    with socket.create_server((str(LOOPBACK), 0)) as free:
        port = free.getsockname()[1]
    log.info("relay_stand_in", source=real.name, host=str(LOOPBACK), port=port, takes="GTS frames")
    peers = (IPv4Network(LOOPBACK),)
    return real.model_copy(update={"host": LOOPBACK, "port": port, "peers": peers})


async def _mailbox(real: RelayMailbox, stack: AsyncExitStack, folder: Path) -> RelayMailbox:
    stub = await mailbox.stand_in(real, stack, folder)
    trust = real.model_dump(include={"senders", "authserv_id", "require_authentication"})
    return RelayMailbox.model_validate(stub.model_dump(exclude_none=True) | trust)


async def _feed(real: WebSource, stack: AsyncExitStack, folder: Path) -> RelayFeed:
    """It stands in for a broker too. None of the real `hosts` can be fetched from."""
    from relayd.stubs.feed import feed_stub

    trust = real.model_dump(include={"name", "senders", "certificates", "headings"})
    url = await stack.enter_async_context(feed_stub(folder))
    return RelayFeed.model_validate({"url": url, "interval": 0.5, **trust})


async def _fax_server(real: RelayFaxServer, stack: AsyncExitStack, folder: Path) -> RelayFaxServer:
    from relayd.channels.fax.export import MAX_TIFF_BYTES

    stub = await stack.enter_async_context(hfaxd_stub(folder, Phones()))

    async def ring(file: File) -> None:
        stub.receive(file.content, Path(file.name).stem)

    stub.spawn(watch(folder, ring, MAX_TIFF_BYTES, Problems()))
    rules = real.model_dump(include={"name", "groups", "channels", "senders"})
    return RelayFaxServer(host=str(LOOPBACK), port=stub.port, **rules)
