"""Tell systemd how the service is (sd_notify), and feed its watchdog from the dispatcher."""

import asyncio
import os
import socket
from contextlib import suppress

from relayd import clock
from relayd.dispatch.dispatcher import Dispatcher


def notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, suppress(OSError):
            sock.setblocking(False)
            sock.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog(dispatcher: Dispatcher) -> None:
    """Only while the dispatcher runs, so that systemd restarts a daemon in which it hangs."""
    if not os.environ.get("WATCHDOG_USEC", "").isdigit():
        return
    interval = min(int(os.environ["WATCHDOG_USEC"]) / 4e6, 5)
    while True:
        asked = clock.uptime()
        dispatcher.wake()
        await asyncio.sleep(interval)
        if dispatcher.last_turn >= asked:
            notify("WATCHDOG=1")
