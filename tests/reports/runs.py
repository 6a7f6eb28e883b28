"""Runs of the real dispatcher on a virtual clock, to report on."""

import asyncio
import random
from datetime import timedelta
from importlib.resources import files

from relayd.journal.store import reading
from relayd.reports import changes, imports
from relayd.reports.evaluation import evaluate
from relayd.reports.evidence import gather
from tests.harness import ACCEPT, BUSY, EPOCH, REFUSE, UNKNOWN, bulletin, email, fax, rig

TEST = bulletin(kind="COMMUNICATION TEST", watch=(), origin=None)


def report_of(folder, id="last", scope="bulletin", dry_run=False):
    with reading(folder) as tx:
        return evaluate(gather(tx, id, scope), "EXAMPLE CENTRE", dry_run)


async def answer(r, table, id="last"):
    """Imports a table of answers, a week after the test."""
    imported = imports.read_import(table if isinstance(table, bytes) else table.encode(), "a.csv")
    later = EPOCH + timedelta(days=7)

    def work(tx):
        seen = changes.of_import(tx, tx.entry(id).id, "ana", imported, later)
        changes.record(tx, seen, "ana", imported, later)
        return seen

    return await r.journal.write(work)


async def record(r, kind, actor="", **fields):
    await r.journal.write(lambda tx: tx.record(kind, actor, at=r.now(), **fields))


async def cte2(folder):
    """31 countries, 62 mailboxes and 51 fax numbers on four lines, faring much as in 2012."""
    chance = random.Random(2012)
    rows = (files("relayd") / "samples" / "demo-recipients.csv").read_text().splitlines()[1:]
    countries = list(dict.fromkeys(row.split(",")[0] for row in rows))[:31]
    mailboxes = [
        email(c, f"{box}{n}") for n, c in enumerate(countries) for box in ("duty", "spare")
    ]
    numbers = [fax(c, n) for n, c in enumerate(countries)]
    numbers += [fax(c, 40 + n, alternate=True) for n, c in enumerate(countries[:20])]
    async with rig(folder, mailboxes + numbers, lines=4) as r:
        for each in mailboxes:
            r.script[each.address] = [(ACCEPT, chance.uniform(0.05, 0.4))]
        for n, each in enumerate(numbers):
            good, bad = (ACCEPT, chance.gauss(47, 8)), (BUSY, chance.uniform(12, 60))
            r.script[each.address] = [bad] if n % 7 == 6 else [bad, good] if n % 4 == 1 else [good]
        r.script[numbers[2].address] = [(UNKNOWN, 55), ACCEPT]
        r.script["duty27@agency.example"] = r.script["spare27@agency.example"] = [REFUSE]
        id = await r.send(TEST, actor="ana", source="cli", ts0=EPOCH - timedelta(seconds=4))
        for country in chance.sample(countries[:27], 14):
            await asyncio.sleep(chance.uniform(20, 70))
            await record(
                r, "ack", "ana", bulletin=id, data={"country": country, "note": "by phone"}
            )
        await r.settle()
        sent = await r.deliveries(id)
        lines = ["Country,E-mail TS1,E-mail TS2,Fax TS1,GTS TS1"]
        for each in numbers[:24]:
            mail = EPOCH + timedelta(seconds=chance.lognormvariate(3.5, 1.2))
            mail += timedelta(hours=2 * (each is numbers[7]))
            faxed = sent[each.address].ts1
            gts = f"{EPOCH + timedelta(seconds=chance.uniform(40, 300)):%T}" * (
                chance.random() < 0.4
            )
            read = f"{mail + timedelta(minutes=2):%T}"
            lines.append(
                f"{each.country},{mail:%T},{read},{f'{faxed:%T}' if faxed else 'no'},{gts}"
            )
        await answer(r, "\n".join(lines))
    return id
