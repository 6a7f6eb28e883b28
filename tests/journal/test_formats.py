"""A journal that a released relayd wrote opens whole, for ever. Never edit the dumps."""

import json
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import create_engine, inspect, select

from relayd.bulletin.parse import parse
from relayd.journal import schema, store
from relayd.status import views
from tests.harness import bulletin
from tests.live import Site
from tests.peers import peers

HERE = Path(__file__).parent


def holds(now, then):
    """Whether `now` has all that `then` had; keys may have been added."""
    if isinstance(then, dict):
        return all(holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return all(holds(a, b) for a, b in zip(now, then, strict=True))
    return now == then


@pytest.mark.parametrize("version", range(1, int(schema.VERSION) + 1))
async def test_an_earlier_format_gives_the_same_record(journals, version):
    (journals.folder / "only").mkdir()
    with closing(sqlite3.connect(journals.folder / "only/journal.db")) as old:
        old.executescript((HERE / f"format-{version}.sql").read_text())
    then = json.loads((HERE / f"format-{version}.json").read_text())
    journal = await journals.reopen(journals.open("only"))
    assert holds(
        await journal.read(lambda tx: json.loads(json.dumps(views.bulletin(tx, then["id"])))), then
    )
    kinds = {each.kind for each in await journal.read(lambda tx: tx.audit())}
    since = {"cancel": 1, "retract": 2, "ack": 3, "ack_undone": 3}
    assert kinds == {kind for kind, first in since.items() if version >= first}
    assert await journal.write(lambda tx: tx.next_number("gateway")) == 1


def format_1(folder):
    with closing(sqlite3.connect(folder / "journal.db")) as old:
        old.executescript((HERE / "format-1.sql").read_text())
    return json.loads((HERE / "format-1.json").read_text())


def test_format_1_is_read_without_a_daemon_and_keeps_its_event_when_migrated(tmp_path):
    then = format_1(tmp_path)

    def read():
        with store.reading(tmp_path) as tx:
            return json.loads(json.dumps([views.bulletin(tx, "last"), views.event(tx, "last")]))

    before = record, event = read()
    assert holds(record, then)
    assert [each["id"] for each in event["messages"]] == [then["id"]]
    assert ("GREECE", "watch") in [(each["country"], each["level"]) for each in event["places"]]
    store.open_for_writing(tmp_path / "journal.db").close()
    assert read() == before


@pytest.mark.peer
async def test_a_shared_database_of_format_1_is_migrated(hosts, tmp_path):
    then = format_1(tmp_path)
    engine = create_engine(hosts.database.replace("postgresql:", "postgresql+psycopg:", 1))
    with engine.begin() as shared, create_engine(f"sqlite:///{tmp_path}/journal.db").begin() as old:
        store.run_migrations(shared, "1")
        for table in schema.SHARED:
            names = [column["name"] for column in inspect(old).get_columns(table.name)]
            for row in old.execute(select(*(table.c[name] for name in names))).mappings():
                shared.execute(table.insert().values({**row, "revision": 1}))
        turn = {"journal": "format-1", "revision": 1}
        shared.execute(schema.own.insert().values(id="turn", value=turn))
    engine.dispose()
    journal = hosts.open()
    record = await journal.read(lambda tx: json.loads(json.dumps(views.bulletin(tx, "last"))))
    assert holds(record, then) and record["event"] == f"e{then['id']}"

    # A host of format 1 begins each turn by making or locking this row.
    with psycopg.connect(hosts.database, autocommit=True) as old_host:
        assert old_host.execute("SELECT 1 FROM own WHERE id = 'turn'").fetchall() == []
        with pytest.raises(psycopg.errors.CheckViolation):
            old_host.execute("INSERT INTO own VALUES ('turn', '{}') ON CONFLICT DO NOTHING")


@pytest.mark.peer
async def test_a_slow_migration_is_waited_for(hosts, monkeypatch):
    migrate = store.migrate

    def on_a_busy_host(sql):
        migrate(sql)
        if sql.dialect.name == "postgresql":
            time.sleep(5)  # longer than any turn may take

    monkeypatch.setattr(store, "migrate", on_a_busy_host)
    assert hosts.open().replica.attached


def as_format_1(site):
    """Empties the columns that the migration leaves empty."""
    with closing(sqlite3.connect(site.folder / "state/journal.db")) as sql, sql:
        sql.execute("UPDATE bulletins SET product = NULL, facts = NULL, additions = NULL")
        sql.execute("UPDATE deliveries SET recipient = NULL, status = NULL, carried = NULL")


def test_an_event_goes_on_across_the_upgrade_from_format_1(tmp_path):
    with peers(tmp_path / "received") as far:
        site = Site(tmp_path / "site", far.config(), "country,email\nGreece,duty@gr.example\n")
        site.run("send", "-", input=bulletin(1))
        as_format_1(site)
        end = site.json("send", "-", input=bulletin(2, watch=(), ended=["GREECE"]))
    assert "still stands" not in str(end["warnings"]) and not site.json("event")["open"]
    as_format_1(site)
    assert "Reached: 1 of 1" in site.run("event").stdout


def test_the_migration_joins_a_revised_origin_time_but_no_second_earthquake(tmp_path):
    format_1(tmp_path)
    night = [(1, "1410"), (1, "1412"), (2, "1409"), (3, "1409"), (2, "1300")]
    old = create_engine(f"sqlite:///{tmp_path}/journal.db")
    with old.begin() as sql:
        names = [column["name"] for column in inspect(sql).get_columns("bulletins")]
        row = sql.execute(select(*(schema.bulletins.c[name] for name in names))).mappings().one()
        for n, (number, origin) in enumerate(night, 1):
            raw = bulletin(number, origin=origin).encode()
            own = {"id": f"m{n}", "serial": row["serial"] + n, "raw": raw, "mode": "real"}
            label = parse(raw, row["accepted_at"]).event
            sql.execute(schema.bulletins.insert().values({**row, **own, "event": label}))
    old.dispose()
    store.open_for_writing(tmp_path / "journal.db").close()
    with store.reading(tmp_path) as tx:
        events = [tx.entry(f"m{n}").event_id for n in range(1, 6)]
    assert events == ["em1", "em2", "em1", "em1", "em5"]
