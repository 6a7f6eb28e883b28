"""Real PostgreSQL with a site's own settings, missing rights and damaged rows."""

import asyncio
from dataclasses import replace

import pytest

from relayd.journal.journal import Journal
from relayd.journal.records import State
from relayd.journal.replica import statements
from relayd.journal.replica.postgresql import Connector
from tests.journal.conftest import Journals
from tests.journal.records import delivery, entry, saving
from tests.live import Site, wait_for
from tests.peers import peers

pytestmark = pytest.mark.peer
TITLE = "Τσουνάμι: l'onde \\ 100%"
SETTINGS = [
    "datestyle = 'SQL, DMY'",
    "timezone = 'Asia/Kathmandu'",
    "client_encoding = 'LATIN1'",
    "bytea_output = 'escape'",
    "standard_conforming_strings = off",
    "default_transaction_isolation = 'serializable'",
    "search_path = 'centre'",
    "statement_timeout = '200ms'",
    "idle_session_timeout = '1s'",
]


def name_of(url):
    return url.rpartition("/")[2]


def encoded(server, encoding):
    name = name_of(url := server.database())
    server.ask(f"CREATE DATABASE {name}e ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    return url + "e"


def probe(url):
    return Connector(url, "").probe()


def writes_alone(journal):
    """Write, and return what the host says is wrong with the database."""
    for _ in range(2):
        journal.write_now(saving(entry("alone")))
        journal.write_now(lambda tx: (tx.entries(), tx.next_number("g")))
    assert not journal.replica.attached
    return journal.replica.link.fault


@pytest.mark.parametrize("encoding", ["UTF8", "SQL_ASCII"])
async def test_a_sites_own_settings_change_nothing(tmp_path, server, encoding):
    name = name_of(url := encoded(server, encoding))
    server.ask("CREATE SCHEMA centre", name)
    for setting in SETTINGS if encoding == "UTF8" else ():
        server.ask(f"ALTER DATABASE {name} SET {setting}")
    assert probe(url) is None
    assert not server.ask("SELECT FROM pg_tables WHERE tablename = 'own'", name)
    hosts = Journals(tmp_path, url)
    both = north, south = hosts.open(), hosts.open()
    added = replace(entry(), title=TITLE, raw=bytes(range(256)), warnings=(TITLE,))
    await north.write(saving(added, delivery(added)))
    drawn = [each.write(lambda tx: tx.next_number("g")) for _ in range(5) for each in both]
    assert sorted(await asyncio.gather(*drawn)) == list(range(10))
    assert await south.read(lambda tx: (tx.entry("b1"), tx.delivery("b1.1"))) == (
        added,
        delivery(added),
    )
    shown = "SELECT current_setting('statement_timeout'), current_setting('idle_session_timeout')"
    assert north.replica.link.session.raw.execute(shown).fetchone() == ("0", "0")
    assert probe(url) is None
    for each in both:
        await each.close()


async def test_an_encoding_that_cannot_hold_a_text_is_named_and_stops_no_write(tmp_path, server):
    url = encoded(server, "LATIN1")
    assert "ENCODING UTF8" in probe(url)
    north = Journals(tmp_path, url).open()
    await north.write(saving(replace(entry(), title=TITLE)))
    assert "LATIN1" in writes_alone(north)
    await north.close()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("ALTER DATABASE {name} SET default_transaction_read_only = on", "read-only"),
        ("ALTER DATABASE {name} SET search_path = 'missing'", "no schema"),
        ("REVOKE CREATE ON SCHEMA public FROM PUBLIC", "permission denied"),
        ("CREATE TABLE hosts (x int); GRANT ALL ON hosts TO PUBLIC", ""),
    ],
)
async def test_a_database_that_cannot_be_set_up_fails_the_probe(tmp_path, server, change, words):
    name = name_of(url := server.database())
    server.ask(f"CREATE ROLE {name} LOGIN; GRANT CREATE ON SCHEMA public TO PUBLIC", name)
    server.ask(change.format(name=name), name)
    url = url.replace("//relayd:", f"//{name}:")
    assert words in probe(url)
    north = Journal(tmp_path, url)
    assert words in writes_alone(north)
    await north.close()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("REVOKE UPDATE ON deliveries FROM PUBLIC", "right to UPDATE on table deliveries"),
        ("ALTER TABLE bulletins ENABLE ROW LEVEL SECURITY", "row-level security"),
        ("UPDATE alembic_version SET version_num = '99'", "upgrade relayd"),
    ],
)
async def test_the_probe_sees_what_a_user_may_not_do(hosts, server, change, words):
    await hosts.open().write(saving(entry()))
    name = name_of(hosts.database)
    server.ask(
        f"CREATE ROLE {name} LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC", name
    )
    assert probe(url := hosts.database.replace("//relayd:", f"//{name}:")) is None
    server.ask(change, name)
    assert words in probe(url)


@pytest.mark.parametrize(
    ("table", "damage"),
    [
        ("bulletins", "mode = 'odd'"),
        ("bulletins", "facts = '{}'"),
        ("deliveries", "attempts = '[1]'"),
        ("marks", "value = '[]'"),
        ("hosts", """about = '{"pushed": 0, "channels": {"fax": 1}}'"""),
        ("own", "value = '{}'"),
    ],
)
async def test_a_row_that_cannot_be_read_is_named_and_never_stored(hosts, server, table, damage):
    north, south, added = hosts.open(), hosts.open(), entry()
    await north.write(lambda tx: (saving(added, delivery(added))(tx), tx.next_number("g")))
    await hosts.close(north)
    name = name_of(hosts.database)
    server.ask(f"CREATE TABLE kept AS TABLE {table}; UPDATE {table} SET {damage}", name)
    assert f"of table {table} cannot be read" in probe(hosts.database)
    assert f"of table {table} cannot be read" in writes_alone(south)
    server.ask(f"DELETE FROM {table}; INSERT INTO {table} TABLE kept", name)
    wait_for(lambda: south.replica.wait_until_attached(60) or south.replica.attached)
    assert {each.id for each in await south.read(lambda tx: tx.entries())} == {"alone", "b1"}


@pytest.mark.parametrize("step", ["begin", "commit"])
async def test_any_fault_of_a_turn_is_a_lost_database_and_the_work_is_done_once(
    hosts, monkeypatch, step
):
    north = hosts.open()
    with pytest.raises(ZeroDivisionError):  # a fault of the work itself is not the database's
        await north.write(lambda tx: 1 / 0)
    assert north.replica.attached
    monkeypatch.setattr(statements, step, lambda *_: 1 / 0)
    assert [await north.write(lambda tx: tx.next_number("g")) for _ in range(2)] == [0, 1]
    assert not north.replica.attached


async def test_deliveries_wait_for_an_entry_that_the_database_lacks(hosts, server):
    north, south, added = hosts.open(), hosts.open(), entry()
    await north.write(saving(added, delivery(added, state=State.QUEUED)))
    server.ask("DELETE FROM bulletins", name_of(hosts.database))
    assert await south.write(lambda tx: tx.open_ids()) == []
    assert not south.replica.news  # the queue would fail to load their entry, in every turn
    await north.write(saving(added))
    assert await south.write(lambda tx: tx.open_ids()) == ["b1"]
    assert list(south.replica.news) == ["b1.1"]


def test_a_command_sends_and_the_probe_says_why_the_database_is_of_no_use(tmp_path, server):
    name = name_of(url := server.database())
    server.ask(f"ALTER DATABASE {name} SET datestyle = 'SQL, DMY'")
    with peers(tmp_path / "received", 0) as far:
        config = far.config(1, f'database = "{url}"', "north").partition("[fax]")[0]
        site = Site(tmp_path / "site", config, "country,email\nMalta,desk@malta.example\n")
        site.run("send", "bulletin.txt")
        assert server.ask("SELECT count(*) FROM bulletins", name) == [(1,)]
        server.ask("UPDATE hosts SET about = '[]'", name)
        site.run("send", "bulletin.txt", "--again")
        assert far.mails().total() == 2
        done = site.run("check", "--probe", status=None)
    assert done.returncode and "of table hosts cannot be read" in done.stdout
