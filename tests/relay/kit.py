"""An invented country with a duty desk and three harbours, and what its provider sends."""

import asyncio
import itertools
from contextlib import asynccontextmanager
from email.message import EmailMessage

from relayd.events.coasts import KnownPoint, PointTable
from relayd.journal import arrivals, drops
from relayd.relay import held
from relayd.relay.intake import Incoming, RelayIntake
from relayd.roster.model import Contact
from tests.harness import rig

PROVIDER = "tsunami@provider.example"
PASS = "mx.test; dkim=pass header.d=provider.example"
HEADING = "WEME40 LTAA 101425"
_keys = itertools.count()


def person(name, group, country="Greece", points=(), channel="email"):
    groups = frozenset({group})
    return Contact(channel, f"{name}@x.example", country, name, groups=groups, points=points)


ROSTER = (
    person("duty", "duty"),
    person("pylos", "harbours", points=("Pýlos",)),
    person("rhodes", "harbours", points=("Rhodes",)),
    person("bari", "harbours", "Italy", ("Bari",)),
)
POINTS = PointTable(
    (
        KnownPoint("Greece", "Pylos", (36.0, 25.0)),
        KnownPoint("Greece", "Rhodes", (36.46, 28.21)),
        KnownPoint("Italy", "Bari", (41.13, 16.87)),
    )
)
DUTY = {"groups": ["duty"]}
HARBOURS = {"groups": ["harbours"], "own_coast": True, "levels": ["watch", "advisory"]}
MAILBOX = {"name": "mail", "host": "imap.example", "senders": PROVIDER, "authserv_id": "mx.test"}


def message(
    number=1, *, kind="", alert="WATCH", where="GREECE", points=("GREECE - PYLOS",), **more
):
    """Issued some minutes before the rig's clock starts."""
    title = " ".join(f"TSUNAMI {kind} MESSAGE NUMBER {number:03}".split())
    lines = [title, "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER"]
    lines += [f"ISSUED AT {more.get('issued', f'14{24 + number}')}Z 10 MAR 2030", ""]
    banner = f"TSUNAMI {alert}" if " " not in alert else alert
    lines += [f"... {banner} ...", f"THIS ALERT APPLIES TO {where}", ""]
    if origin := more.get("origin", "1420"):
        lines += [f"ORIGIN TIME - {origin}Z 10 MAR 2030", "MAGNITUDE - 7.1", ""]
    if points:
        lines += ["LOCATION, FORECAST POINT COORDINATES, ARRIVAL TIME, ALERT LEVEL"]
        lines += [f"{point} 36.00N 25.00E 1450Z 10 MAR {alert}" for point in points]
    return "\n".join([*lines, "", f"END OF {title}", ""])


def envelope(text, heading=HEADING, number="001"):
    return f"\x01\n{number}\n{heading}\n{text}\x03".replace("\n", "\r\r\n").encode()


def frame(body):
    return b"%08dAN" % len(body) + body


def mail(text, sender=PROVIDER, results=(PASS,), to="relayd@example.test", **content):
    made = EmailMessage()
    for result in results:
        made["Authentication-Results"] = result
    made["From"], made["To"], made["Subject"] = sender, to, "Tsunami message"
    made.set_content(text, **content)
    return made


async def dropped(journal):
    """The count for each reason."""
    return {each["reason"]: each["count"] for each in await journal.read(drops.listed)}


class Relay:
    def __init__(self, r):
        self.r = r

    @property
    def intake(self):
        return RelayIntake(self.r.queue, self.r.problems, self.r.queue.setup.config.relay)

    async def take(self, raw, source="gts", key=None, **facts):
        raw = raw.encode() if isinstance(raw, str) else raw
        facts.setdefault("at", self.r.now())
        incoming = Incoming(key or str(next(_keys)), source, "folder", "peer", raw=raw, **facts)
        arrival = await self.intake.take(incoming)
        await self.r.settle()
        return arrival

    async def release(self, id, **choice):
        setup = self.r.queue.setup
        done = await self.r.queue.transact(
            lambda txn: held.release(txn, setup, id, "maria", **choice)
        )
        await self.r.settle()
        return done

    async def set_clock(self, time):
        self.r.clock_offset += time - self.r.now()
        self.r.dispatcher.wake()
        await asyncio.sleep(0.01)

    async def arrivals(self):
        return await self.r.journal.read(arrivals.recent)

    def sent(self):
        """Who was sent something since the last look."""
        calls, self.r.calls[:] = list(self.r.calls), []
        return sorted("gts" if c.channel == "gts" else c.address.split("@")[0] for c in calls)


@asynccontextmanager
async def relay(folder, *rules, roster=ROSTER, points=POINTS, **settings):
    gts = {"name": "gts", "path": folder / "in", "headings": "WE* LTAA"}
    settings = {"mailboxes": [MAILBOX], "folders": [gts], "rules": rules or [DUTY], **settings}
    async with rig(folder, roster, points=points, relay=settings) as r:
        yield Relay(r)
