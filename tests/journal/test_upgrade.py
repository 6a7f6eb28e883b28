"""An upgrade loses nothing when it is killed, and delays no warning when it is slow.

`python -m tests.benchmarks.upgrade` does this at every step, on journals of the earlier releases.
"""

import json
import signal
import sqlite3
import subprocess
import threading
from contextlib import closing
from datetime import timedelta

import pytest
from sqlalchemy import NullPool, create_engine, event, inspect, select

from relayd import clock
from relayd.bulletin.parse import parse
from relayd.cli.client import Client
from relayd.journal import schema, store, unsaved
from relayd.journal.tables import Writer
from relayd.threads import start_thread
from tests.harness import bulletin
from tests.journal.interrupted import prefix
from tests.journal.records import delivery, entry, saving
from tests.journal.test_formats import HERE, holds
from tests.live import RELAYD, Daemon, Site, wait_for
from tests.peers import peers

UNSENT, WARNED = "unsent@agency.example", "duty@gr.example"


@pytest.fixture
def far(tmp_path):
    with peers(tmp_path / "received") as running:
        yield running


def old_site(folder, far, version, database=None):
    """A site whose journal has an earlier format, and one mail that is still to be sent."""
    top = f'database = "{database}"' if database else ""
    site = Site(folder / "site", far.config(top=top), f"country,email\nGreece,{WARNED}\n")
    (site.folder / "state").mkdir()
    with closing(sqlite3.connect(site.folder / "state/journal.db")) as sql:
        sql.executescript((HERE / f"format-{version}.sql").read_text())
        sql.execute("PRAGMA journal_mode=WAL")
    with file_of(site).begin() as sql:
        row = rows_of(sql, schema.bulletins)[0]
        text, now = bulletin(origin="0900").encode(), clock.now()
        new = {"id": "open", "serial": 1, "raw": text, "accepted_at": now, "ts0": now}
        new |= {"event": parse(text, now).event, "fingerprint": "", "mode": "real"}
        new |= {"event_id": "eopen", "facts": None} if version > 1 else {}
        sql.execute(schema.bulletins.insert().values({**row, **new}))
        row = next(each for each in rows_of(sql, schema.deliveries) if each["channel"] == "email")
        new = {"id": "open.1", "bulletin": "open", "address": UNSENT, "state": "queued"}
        new |= {"due": now, "expires": now + timedelta(hours=1), "ts1": None, "attempts": []}
        sql.execute(schema.deliveries.insert().values({**row, **new}))
    return site


def file_of(site):
    return create_engine(f"sqlite:///{site.folder}/state/journal.db", poolclass=NullPool)


def rows_of(sql, table):
    names = [column["name"] for column in inspect(sql).get_columns(table.name)]
    return sql.execute(select(*(table.c[name] for name in names))).mappings().all()


def format_of(engine):
    with engine.connect() as sql:
        return sql.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def share(site, database, version):
    """Move the journal to the database. The site then knows only what is there."""
    shared = create_engine(database.replace(":", "+psycopg:", 1), poolclass=NullPool)
    with shared.begin() as sql, file_of(site).begin() as old:
        store.run_migrations(sql, str(version))
        for table in schema.SHARED:
            for row in rows_of(old, table):
                sql.execute(table.insert().values({**row, "revision": 1}))
        head = {"id": "turn" if version == 1 else "head", "value": {"journal": "j", "revision": 1}}
        sql.execute(schema.own.insert().values(head))
    (site.folder / "state/journal.db").unlink()
    return shared


def is_whole(site, version):
    then = json.loads((HERE / f"format-{version}.json").read_text())
    return holds(Client(site.folder / "state").get("bulletins", then["id"]), then)


@pytest.mark.parametrize("version", [1, 2])
def test_a_killed_migration_is_made_again(tmp_path, far, database, version):
    site = old_site(tmp_path, far, version, database)
    engine = share(site, database, version) if database else file_of(site)
    killed = Daemon(site, (), prefix=prefix(engine.name, 9 if version == 2 else 20, "kill"))
    assert killed.process.wait(100) == -signal.SIGKILL
    assert format_of(engine) == str(version)
    with site.daemon():
        wait_for(lambda: far.mails()[UNSENT] and format_of(engine) == schema.VERSION)
        wait_for(lambda: not Client(site.folder / "state").get("status")["problems"])
        assert is_whole(site, version)


def test_the_daemon_starts_and_sends_while_the_migration_runs(tmp_path, far):
    site, go_on = old_site(tmp_path, far, 1), tmp_path / "go on"
    client = Client(site.folder / "state")
    # Format 1 began a second event for this revised origin time, and the migration joins them.
    with file_of(site).begin() as sql:
        row = next(each for each in rows_of(sql, schema.bulletins) if each["id"] == "open")
        text = bulletin(2, origin="0901").encode()
        new = {"id": "revised", "serial": 2, "raw": text, "fingerprint": "another"}
        new["event"] = parse(text, clock.now()).event
        sql.execute(schema.bulletins.insert().values({**row, **new}))
    with site.daemon(prefix=prefix("sqlite", 5, go_on)) as daemon:
        id = client.post("bulletins", body={"text": bulletin(origin="0300")})["id"]
        wait_for(lambda: far.mails() == {UNSENT: 1, WARNED: 1})
        assert "is upgrading it" in str(client.get("status")["problems"])
        go_on.write_text("")
        wait_for(lambda: daemon.log("journal_restored") and not client.get("status")["open"])
        assert is_whole(site, 1) and not client.get("status")["problems"]
    with store.reading(site.folder / "state") as tx:
        assert tx.counts(id)["email"] == tx.counts("open")["email"] == {"delivered": 1}
        assert tx.entry("revised").event_id == "eopen"
    assert far.mails() == {UNSENT: 1, WARNED: 1}


@pytest.mark.parametrize(("end", "version"), [("", schema.VERSION), ("fail", "2")])
def test_a_command_sends_first_and_then_waits_for_the_migration(tmp_path, far, end, version):
    site, go_on = old_site(tmp_path, far, 2), tmp_path / "go on"
    site.write("bulletin.txt", bulletin(origin="0300"))
    command = [*prefix("sqlite", 5, go_on), *RELAYD, "send", "bulletin.txt", "--yes"]
    with subprocess.Popen(command, cwd=site.folder, env=site.env) as sending:
        try:
            wait_for(lambda: far.mails() == {UNSENT: 1, WARNED: 1})
        finally:
            (tmp_path / "draft").write_text(end)
            (tmp_path / "draft").rename(go_on)
    assert (sending.returncode, format_of(file_of(site))) == (0, version)
    with unsaved.reading(site.folder / "state", [site.folder / "state"]) as tx:
        assert tx.counts("open") == {"email": {"delivered": 1}} and not tx.open_ids()


def test_unsaved_records_are_read_without_a_copy_of_the_whole_journal(tmp_path):
    with closing(store.open_for_writing(tmp_path / "journal.db")) as sql:
        Writer(sql).run(saving(added := entry(), delivery(added), delivery(added, 2)))
        with sql.begin():  # a reader that copied each row would stumble over this one
            sql.exec_driver_sql("INSERT INTO marks VALUES ('unread', '{', NULL)")
    record, changed = unsaved.Record(), delivery(added, 2, detail="changed")
    (tx := unsaved.NotingWriter(store.open_in_memory())).run(saving(added, changed))
    record.add(tx.noted)
    record.save([tmp_path])
    with unsaved.reading(tmp_path, [tmp_path]) as tx:
        assert tx.deliveries("b1") == [delivery(added), changed]


def test_two_migrations_in_one_process_keep_to_their_own_journals(tmp_path):
    """A host migrates its file and the shared database, each in a thread."""
    second_has_begun, first_has_ended = threading.Event(), threading.Event()

    def migrate(name, after_statement):
        with closing(sqlite3.connect(tmp_path / name)) as old:
            old.executescript((HERE / "format-2.sql").read_text())
        with create_engine(f"sqlite:///{tmp_path / name}", poolclass=NullPool).begin() as sql:
            event.listen(sql, "after_cursor_execute", after_statement)
            store.run_migrations(sql)
            return set(inspect(sql).get_table_names())

    def let_the_second_begin(sql, cursor, statement, *_):
        if "ADD COLUMN resends" in statement:
            second.append(start_thread(lambda: migrate("second.db", wait_for_the_first)))
            second_has_begun.wait(1)  # in vain, if all is well

    def wait_for_the_first(sql, cursor, statement, *_):
        if "ADD COLUMN resends" in statement:
            second_has_begun.set()
            first_has_ended.wait(10)

    second = []
    tables = migrate("first.db", let_the_second_begin)
    first_has_ended.set()
    assert tables == second[0].result(60) >= set(schema.metadata.tables)
