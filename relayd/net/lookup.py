"""Name look-ups with a deadline of their own, which fall back on the last known addresses.

An earthquake may take the name servers and leave the peers. One look-up serves everyone who wants
that name, so a dead DNS ties up one thread for each name.
"""

import asyncio
import ipaddress
import json
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog

from relayd.errors import InputError
from relayd.files import read_file, replace_file

log = structlog.get_logger()

FILE_NAME = "addresses.json"
DEADLINE = 12.0  # seconds; the system's resolver gives each dead name server 5
PATIENCE = 0.25  # seconds, after which the addresses known from before will do
LIFETIME = 30.0  # seconds for which an answer is used without asking again
MOST_NAMES = 1000


@dataclass
class _Name:
    addresses: list[str] = field(default_factory=list)  # the last known
    asking: Future[None] | None = None
    asked_at: float = 0.0
    error: OSError | None = None  # of the last look-up


_names: dict[str, _Name] = {}
_lock, _saving = threading.Lock(), threading.Lock()
_file: Path | None = None
_system = socket.getaddrinfo


async def resolve(host: str, port: int) -> list[Any]:
    """Return the TCP addresses of a host, as from `socket.getaddrinfo`. Raises `socket.gaierror`.

    Call it before a connection's own deadline starts.
    """
    addresses = [host]
    if not _is_address(host):
        name, asking, seconds = _ask(host)
        if not asking.done() and seconds > 0:
            await asyncio.wait([asyncio.wrap_future(asking)], timeout=seconds)
        addresses = _known(name)
    return _with_port(addresses, port, 0, socket.SOCK_STREAM, 0)


def getaddrinfo(
    host: Any, port: Any, family: int = 0, type: int = 0, proto: int = 0, flags: int = 0
) -> list[Any]:
    """Stands for `socket.getaddrinfo`, and blocks as that does."""
    special = socket.AI_PASSIVE | socket.AI_NUMERICHOST | socket.AI_CANONNAME
    if not host or not isinstance(host, str) or flags & special or _is_address(host):
        return _system(host, port, family, type, proto, flags)
    name, asking, seconds = _ask(host)
    wait([asking], max(seconds, 0))
    return _with_port(_known(name), port, family, type, proto)


@contextmanager
def keep_in(state_dir: Path) -> Iterator[None]:
    """Keep the addresses across restarts, and answer every look-up of this process.

    pyserial, Apprise and the MQTT client take no resolver, so the system's function is replaced.
    """
    global _file, _system
    _file = state_dir / FILE_NAME
    with suppress(InputError, ValueError, TypeError, AttributeError, RecursionError):
        for host, addresses in json.loads(read_file(_file, 1 << 20)).items():
            name = _names.setdefault(host, _Name())
            name.addresses = name.addresses or [a for a in addresses if _is_address(str(a))]
    if socket.getaddrinfo is not getaddrinfo:
        _system = socket.getaddrinfo
    socket.getaddrinfo = getaddrinfo
    try:
        yield
    finally:
        socket.getaddrinfo, _file = _system, None


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host) is not None
    return False


def _ask(host: str) -> tuple[_Name, Future[None], float]:
    """Starts a look-up if one is due. Returns it, with the seconds that it is worth waiting."""
    host, now = host.lower(), time.monotonic()
    with _lock:
        name = _names[host] = _names.pop(host, _Name())
        if len(_names) > MOST_NAMES:
            del _names[next(iter(_names))]  # the one that was wanted longest ago
        outdated = not name.addresses or now - name.asked_at > LIFETIME
        if name.asking is None or (name.asking.done() and outdated):
            name.asking, name.asked_at = Future(), now
            name.asking.set_running_or_notify_cancel()
            # Not a pool's thread: Python would wait for that at exit.
            arguments = host, name, name.asking
            threading.Thread(target=_look_up, args=arguments, name="lookup", daemon=True).start()
        return name, name.asking, name.asked_at + PATIENCE - now if name.addresses else DEADLINE


def _look_up(host: str, name: _Name, asking: Future[None]) -> None:
    before = name.addresses
    ask: Any = _system if socket.getaddrinfo is getaddrinfo else socket.getaddrinfo
    try:
        places = [each[4] for each in ask(host, 0, type=socket.SOCK_STREAM)]
        # An IPv6 address may be of one interface only.
        scoped = (f"{at[0]}%{at[3]}" if len(at) > 3 and at[3] else at[0] for at in places)
        name.addresses, name.error = list(dict.fromkeys(scoped)), None
    except OSError as error:
        if before and not name.error:
            log.warning("name_lookup_failed", host=host, detail=str(error), using=before)
        name.error = error
    except ValueError:
        name.error = socket.gaierror(socket.EAI_NONAME, "the host name is not valid")
    finally:
        asking.set_result(None)
    if set(name.addresses) != set(before) and (file := _file):
        with _saving, suppress(OSError):  # the journal reports a folder that cannot be written
            with _lock:
                known = {host: each.addresses for host, each in _names.items() if each.addresses}
            replace_file(file, json.dumps(known, indent=1).encode())


def _known(name: _Name) -> list[str]:
    if name.addresses:
        return name.addresses
    if name.error and name.asking and name.asking.done():
        raise socket.gaierror(name.error.errno, name.error.strerror or str(name.error))
    raise socket.gaierror(socket.EAI_AGAIN, f"no name server answered in {DEADLINE:g} s")


def _with_port(addresses: list[str], port: Any, family: int, type: int, proto: int) -> list[Any]:
    found: list[Any] = []
    for address in addresses:
        with suppress(socket.gaierror):  # it is of another family
            found += _system(address, port, family, type, proto, socket.AI_NUMERICHOST)
    if not found:
        raise socket.gaierror(socket.EAI_NONAME, "the host has no address of this kind")
    return found
