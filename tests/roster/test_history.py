"""The roster's versions in the journal, by the commands, and on several hosts."""

from contextlib import AsyncExitStack
from datetime import timedelta

import pytest

from relayd import clock
from relayd.engine import suspending
from relayd.engine.loader import Loader
from relayd.engine.running import engine_for
from relayd.journal import rosters, suspensions
from relayd.roster.read import read_roster
from relayd.status import roster
from tests.journal.conftest import database, server  # noqa: F401 - fixtures
from tests.live import Site
from tests.peers import peers
from tests.web.centre import until

FIRST = "country;institution;Contact person;email\r\nGreece;TWC-GR;Day desk;duty@gr.example\r\n"
SECOND = FIRST.replace("Day", "Night") + "Italy;TWC-IT;Sala;sala@it.example\r\n"
CONFIG = """recipients = "recipients.csv"
[email]
from = "tsunami@centre.example"
servers = [{ host = "127.0.0.1", port = 1, security = "none" }]
"""


@pytest.mark.parametrize(
    ("headings", "cells", "person"),
    [
        ("Contact name", "Duty desk", "Duty desk"),
        ("Name", "Duty desk", "Duty desk"),
        ("Υπεύθυνος επικοινωνίας", "Βάρδια", "Βάρδια"),
        ("Referente / Contact", "Sala", "Sala"),
        ("İlgili Kişi", "Nöbetçi", "Nöbetçi"),
        ("First name,Last name", "Duty,Desk", "Duty Desk"),
        ("Contact 1,Contact 2", "Day desk,Night desk", "Day desk, Night desk"),
        ("Contact", "office@gr.example", ""),
        ("Contact address", "1 Harbour Road", ""),
        ("Contact", "n/a", ""),
    ],
)
def test_a_contact_person_is_read(tmp_path, headings, cells, person):
    path = tmp_path / "roster.csv"
    path.write_text(f"institution,email,{headings}\nTWC,a@gr.example,{cells}\n,b@gr.example\n")
    assert [(c.institution, c.person) for c in read_roster(path).contacts] == [("TWC", person)] * 2


def test_an_administrator_follows_the_roster_with_and_without_a_daemon(tmp_path):
    with peers(tmp_path / "received") as far:
        site = Site(tmp_path / "site", far.config(), FIRST)
        site.run("send", "bulletin.txt")
        with site.daemon():
            site.write("recipients.csv", SECOND)
            site.run("reload")
            new, old = site.json("roster", "history")["versions"]
        assert (old["how"], old["in_use"], new["how"], new["in_use"]) == (
            *("command", False),
            *("reload", True),
        )
        assert new["by"] == old["by"] != ""
        assert new["changed"][0]["detail"] == "contact was Day desk, now Night desk"
        assert [(each["address"], each["person"]) for each in new["added"]] == [
            ("sala@it.example", "Sala")
        ]
        site.run("roster", "export", "1", "old.csv")
        assert (site.folder / "old.csv").read_bytes() == FIRST.encode()
        site.run("roster", "export", "1", "recipients.csv", status=2)

        suspend = "roster", "suspend", "Sala@IT.example", "--why", "the mailbox is full"
        assert "last address of TWC-IT" in site.run(*suspend, status=2).stderr
        site.run(*suspend, "--yes")
        assert "TWC-IT (Italy) gets no message" in site.run("check").stderr
        assert "suspended: email sala@it.example" in site.run("status").stdout
        sent = site.run("send", "bulletin.txt", "--again", status=1)
        assert "NOT REACHED on any channel: Italy" in sent.stdout
        assert far.mails() == {"duty@gr.example": 2}
    assert (site.folder / "recipients.csv").read_bytes() == SECOND.encode()


async def start(stack, folder, text, url):
    """Start a host's engine. Returns it, with a function that reloads it with another roster."""
    top = f'database = "{url}"\nhost_name = "{folder.name}"\n' if url else ""
    site, loader = Site(folder, top + CONFIG, text), Loader(folder / "relayd.toml")
    engine = await stack.enter_async_context(engine_for(await loader.read(), loader, True))
    await engine.start()
    await loader.history.stored(60)

    async def reload(text):
        site.write("recipients.csv", text)
        await loader.reload(actor="ana")
        await loader.history.stored(60)

    return engine, reload


async def listed(engine):
    found = await engine.journal.write(lambda tx: roster.history(tx, 20))
    return [(each["version"], each["in_use_on"] or each["in_use"]) for each in found["versions"]]


async def test_pruning_keeps_the_version_in_use_and_a_correction_that_waits(tmp_path, database):  # noqa: F811
    async with AsyncExitStack() as stack:
        engine, reload = await start(stack, tmp_path / "a", FIRST, database)
        for text in (FIRST, SECOND, SECOND, FIRST):
            await reload(text)
        assert [number for number, _ in await listed(engine)] == [3, 2, 1]

        def two_corrections(tx):
            waits, done = (tx.record(rosters.CORRECTION) for _ in range(2))
            roster.decide(tx, done.id, "done", "ana", "", clock.now())
            return waits

        waits = await engine.journal.write(two_corrections)
        await engine.journal.prune(-1, "ana")
        assert await listed(engine) == [(3, ["a"] if database else True)]
        assert await engine.read(lambda tx: tx.audit(kind=rosters.CORRECTION)) == [waits]
        content = await engine.read(lambda tx: rosters.content_of(tx, rosters.versions(tx)[0]))
        assert content == FIRST.encode()
        if database:
            assert engine.journal.replica.attached


@pytest.mark.peer
async def test_two_hosts_share_the_versions_and_the_suspensions(tmp_path, server):  # noqa: F811
    url = server.database()
    async with AsyncExitStack() as stack:
        a, reload_a = await start(stack, tmp_path / "a", FIRST, url)
        b, reload_b = await start(stack, tmp_path / "b", FIRST, url)
        await reload_a(SECOND)
        await reload_b(FIRST)  # it has not had the new file yet
        assert await listed(a) == [(2, ["a"]), (1, ["b"])]
        later = clock.now() + timedelta(days=1)
        assert await a.journal.write(lambda tx: rosters.prune_versions(tx.sql, later)) == 0
        await reload_b(SECOND)
        assert await listed(a) == await listed(b) == [(2, ["a", "b"]), (1, False)]

        contact = suspending.find(a.setup, "sala@it.example", None)
        await a.change(lambda txn: suspending.suspend(txn, a.setup, contact, "ana", "full", True))
        assert [*await until(lambda: b.read(suspensions.read))] == [("email", "sala@it.example")]


async def test_a_fault_in_the_history_stops_no_reload(tmp_path, monkeypatch):
    async with AsyncExitStack() as stack:
        engine, reload = await start(stack, tmp_path / "a", FIRST, None)
        monkeypatch.setattr(rosters, "pack", lambda content: 1 / 0)
        await reload(SECOND)
        assert len(engine.setup.roster.contacts) == 2 and len(await listed(engine)) == 1
