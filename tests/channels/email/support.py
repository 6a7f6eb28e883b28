"""What the mail tests share."""

import asyncio
from collections import Counter, deque
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from itertools import count

from relayd.channels.base import Job, Verdict
from relayd.channels.email.message import compose
from relayd.channels.email.server import SmtpRoute
from relayd.channels.email.settings import EmailSettings

SENDER = "relayd@example.test"
NOON = datetime(2026, 3, 4, 12, tzinfo=UTC)
_serial = count(1)


def settings(server=None, **keys):
    server = server or {"host": "mail.centre.example"}
    return EmailSettings.model_validate({"from": SENDER, "servers": [server], **keys})


def mail(body="TSUNAMI TEST\n", **keys):
    return compose(settings(**keys), message_id="b1", subject="TEST", body=body, date=NOON)


def job(address="duty@agency.example", **keys):
    delivery = f"20260304-120000-a1b2c3.{next(_serial)}"
    return Job(delivery, f"{delivery}.1", address, **keys)


def addresses(number, domain="agency.example"):
    return [f"duty{n}@{domain}" for n in range(number)]


@asynccontextmanager
async def route_to(server, sender=SENDER, has_backup=False, services=None, **keys):
    """`server` is a stub, or an `[[email.servers]]` table."""
    if not isinstance(server, dict):
        server = {"host": "127.0.0.1", "port": server.port, "security": "none"}
    route = SmtpRoute(
        settings(server | keys).servers[0], sender, has_backup=has_backup, services=services
    )
    try:
        yield route
    finally:
        await route.close()


async def burst(route, recipients, personal=False):
    """Keep the slots full and queue NO_ROOM again, as the dispatcher does. Counts the rest."""
    queue, running, verdicts, payload = deque(recipients), {}, Counter(), mail()
    while queue or running:
        size, free = route.batch(len(recipients), personal), route.slots - len(running)
        for _ in range(min(len(queue), free * size)):
            attempt = job(address := queue.popleft(), is_alert=True, batch=size)
            running[asyncio.create_task(route.send(payload, attempt))] = address
        if not running:
            await asyncio.sleep(0.01)
            continue
        done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            address, verdict = running.pop(task), task.result().verdict
            if verdict is Verdict.NO_ROOM:
                queue.append(address)
            else:
                verdicts[verdict] += 1
    return verdicts


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)
