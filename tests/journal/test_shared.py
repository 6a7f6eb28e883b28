"""Several copies of one journal, through real PostgreSQL."""

import asyncio
from dataclasses import replace

import psycopg
import pytest
from sqlalchemy import NullPool, create_engine

from relayd.errors import InputError
from relayd.journal.journal import Journal
from relayd.journal.records import State
from relayd.journal.store import run_migrations
from tests.journal.conftest import Journals
from tests.journal.records import delivery, entry, saving
from tests.lab.postgresql import postgresql
from tests.live import wait_for

pytestmark = pytest.mark.peer


def ids(journal):
    journal.replica.wait_until_attached(60)
    return journal.write_now(lambda tx: sorted(each.id for each in tx.entries()))


def offline(journal, work):
    """Write as a host does while it has no database."""
    journal.replica.attached = False
    return journal._commit(work)


async def test_writes_from_three_hosts_are_one_series(hosts):
    journals = [hosts.open() for _ in range(3)]
    drawn = [j.write(lambda tx: tx.next_number("g")) for _ in range(15) for j in journals]
    assert sorted(await asyncio.gather(*drawn)) == list(range(45))
    assert [(host.name, host.alive) for host in journals[0].replica.hosts] == [
        ("host1", True),
        ("host2", True),
    ]


async def test_a_write_wakes_the_other_host_and_a_stop_ends_the_lease(hosts):
    north, south = hosts.open(), hosts.open()
    woken = []
    south.replica.link.wake = lambda: woken.append(True)
    wait_for(lambda: north.write_now(lambda tx: tx.next_number("g")) and woken)
    await hosts.close(north)
    ids(south)
    assert [host.alive for host in south.replica.hosts] == [False]


async def test_what_both_did_in_an_outage_is_merged(hosts):
    north, south, added = hosts.open(), hosts.open(), entry()
    queued = delivery(added, state=State.QUEUED, attempts=(), ts1=None, possible_duplicate=False)
    await north.write(saving(added, queued))
    ids(south)
    for journal, count in ((north, 5), (south, 2)):
        attempt = replace(delivery(added).attempts[0], id=journal.run, run=journal.run)
        sent = delivery(added, attempts=(attempt,), possible_duplicate=False)
        offline(journal, saving(entry(journal.state_dir.name), sent))
        offline(journal, lambda tx, n=count: [tx.next_number("g") for _ in range(n)])
    for journal in (south, north, south):
        ids(journal)
    for journal in (north, south, hosts.open()):
        merged = await journal.read(lambda tx: tx.delivery("b1.1"))
        assert (merged.state, len(merged.attempts), merged.possible_duplicate) == (
            "delivered",
            2,
            True,
        )
        assert ids(journal) == ["b1", "host0", "host1"]
    assert await south.write(lambda tx: tx.next_number("g")) == 5


async def test_a_journal_that_was_alone_moves_in_whole(hosts, tmp_path):
    (tmp_path / "old").mkdir()
    alone, added = Journal(tmp_path / "old"), entry()
    await alone.write(saving(added, *(delivery(added, n) for n in range(1200))))
    await alone.close()
    counts = hosts.open("old").compare_with_database()
    assert (counts["bulletins"], counts["deliveries"]) == (1, 1200)
    assert await hosts.open().read(lambda tx: tx.delivery("b1.1199")) == delivery(added, 1199)


async def test_commits_that_the_database_forgot_are_restored_from_the_hosts(hosts):
    north, south = hosts.open(), hosts.open()
    await north.write(saving(entry("kept")))
    await north.write(saving(entry("forgotten")))
    with psycopg.connect(hosts.database) as database:
        database.execute("DELETE FROM bulletins WHERE id = 'forgotten'")
        database.execute("UPDATE own SET value = jsonb_set(value::jsonb, '{revision}', '1')")
        database.execute("""UPDATE hosts SET about = '{"pushed": 0}'""")
    await south.write(saving(entry("meanwhile")))
    north.replica.attached = False  # as after the restart that a restore takes
    ids(north)
    wait_for(lambda: ids(south) == ids(north) == ["forgotten", "kept", "meanwhile"])


async def test_a_frozen_database_holds_up_one_write_and_loses_none(hosts, server):
    north = hosts.open()
    with server.frozen():
        await north.write(saving(entry()))
        assert not north.replica.attached
    wait_for(lambda: ids(north) and north.replica.attached)
    assert ids(hosts.open()) == ["b1"]


async def test_a_promoted_replica_gets_back_the_commits_that_it_missed(tmp_path):
    with postgresql() as primary:
        url = primary.database()
        with primary.standby() as standby:
            both = url.replace(f":{primary.port}/", f":{primary.port},127.0.0.1:{standby.port}/")
            hosts = Journals(tmp_path, both)
            north, south = hosts.open(), hosts.open()
            await north.write(saving(entry("replicated")))
            (position,) = primary.ask("SELECT pg_current_wal_lsn()")[0]
            wait_for(lambda: standby.ask(f"SELECT pg_last_wal_replay_lsn() >= '{position}'")[0][0])
            standby.stop()
            await north.write(saving(entry("missed")))
            primary.stop()
            await south.write(saving(entry("meanwhile")))
            standby.start()
            standby.run("pg_ctl", "-D", "data", "-w", "promote")
            everything = ["meanwhile", "missed", "replicated"]
            wait_for(lambda: ids(south) == ids(north) == everything)
            assert ids(hosts.open()) == everything
            for journal in hosts.opened:
                await journal.close()


async def test_a_dead_synchronous_standby_costs_one_wait_and_leaks_no_connection(tmp_path):
    with postgresql() as server:
        north = Journals(tmp_path, server.database()).open()

        def wait_for_standby(name):
            server.ask(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
            server.ask("SELECT pg_reload_conf()")

        def waiting():
            return {pid for (pid,) in server.ask("SELECT pid FROM pg_locks WHERE NOT granted")}

        wait_for_standby("gone")
        wait_for(lambda: north.write_now(saving(entry())) or not north.replica.attached)
        first = wait_for(waiting)
        wait_for(lambda: not first & waiting())
        assert north.replica.link.session is None  # so no write waits for it
        assert "wait for a standby" in north.replica.link.probe()
        wait_for_standby("")
        wait_for(lambda: ids(north) == ["b1"] and north.replica.attached)
        await north.close()


async def test_a_pooler_works_in_session_mode_and_is_named_in_transaction_mode(tmp_path, server):
    url = server.database()
    with server.pgbouncer("session") as port:
        north = Journals(tmp_path, url.replace(f":{server.port}/", f":{port}/")).open()
        assert await north.write(lambda tx: tx.next_number("g")) == 0
        await north.close()
    with server.pgbouncer("transaction") as port:
        north = Journal(tmp_path, url.replace(f":{server.port}/", f":{port}/"))
        assert "set pool_mode = session" in north.replica.link.fault
        await north.close()


@pytest.mark.parametrize("password", ["hush%zz", "a@hush", "hush/hush"])
def test_a_bad_url_is_refused_without_repeating_its_password(tmp_path, password):
    with pytest.raises(InputError) as refusal:
        Journal(tmp_path, f"postgresql://relayd:{password}@127.0.0.1/relayd")
    assert "hush" not in str(refusal.value)


async def test_a_new_database_has_the_indexes_that_the_migrations_make(hosts, server):
    hosts.open()
    migrated = server.database()
    url = migrated.replace("postgresql:", "postgresql+psycopg:")
    with create_engine(url, poolclass=NullPool).begin() as sql:
        run_migrations(sql)
    found = []
    for each in (hosts.database, migrated):
        with psycopg.connect(each) as database:
            query = "SELECT indexdef FROM pg_indexes WHERE indexname LIKE 'ix%' ORDER BY 1"
            found.append([row[0] for row in database.execute(query)])
    assert found[0] == found[1] and sum(" WHERE " in each for each in found[0]) == 2
