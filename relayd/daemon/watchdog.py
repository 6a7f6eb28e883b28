"""The daemon's watchdog: it tells systemd how the service is, and ends a daemon that hangs."""

import faulthandler
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog

from relayd.dispatch.send.dispatcher import Dispatcher

log = structlog.get_logger()

HUNG_SECONDS = 25  # an idle dispatcher takes a turn every two; systemd's own limit is 30
TICK_SECONDS = 0.5
HUNG_STATUS = 70


def notify(message: str) -> None:
    """Send systemd a message (sd_notify), if relayd runs under it."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, suppress(OSError):
            sock.setblocking(False)
            sock.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


@contextmanager
def watching(dispatcher: Dispatcher) -> Iterator[None]:
    """Watch the dispatcher's turns from a thread, since the event loop may be what hangs."""
    done = threading.Event()
    threading.Thread(target=_watch, args=(dispatcher, done), name="watchdog", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch(dispatcher: Dispatcher, done: threading.Event) -> None:
    # Ticks are counted, not time: a process that was frozen as a whole does not hang once it wakes.
    seen, ticks = dispatcher.last_turn, 0
    while not done.wait(TICK_SECONDS):
        if dispatcher.last_turn != seen:
            seen, ticks = dispatcher.last_turn, 0
            notify("WATCHDOG=1")
        elif (ticks := ticks + 1) * TICK_SECONDS >= HUNG_SECONDS:
            log.critical("hung", detail=f"no turn for {HUNG_SECONDS} s, so relayd ends itself")
            time.sleep(TICK_SECONDS)  # for the log's thread
            faulthandler.dump_traceback_later(0.001)  # where each thread is; it may block
            time.sleep(TICK_SECONDS)
            os._exit(HUNG_STATUS)
