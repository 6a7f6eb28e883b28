"""What is written can be read again, on both engines."""

import asyncio
import shutil
import subprocess
import sys
from datetime import timedelta

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import NullPool, create_engine

from relayd import clock
from relayd.errors import InputError, NotFoundError
from relayd.journal import schema
from relayd.journal.journal import Journal
from relayd.journal.records import State
from relayd.journal.store import run_migrations
from relayd.journal.upkeep import back_up
from tests.journal.records import delivery, entry, saving


async def test_records_come_back_whole_after_a_restart(journals):
    journal, added = journals.open(), entry()
    sent = [delivery(added), delivery(added, 2, state=State.QUEUED, ts1=None, attempts=())]
    await journal.write(saving(added, *sent))
    event = await journal.write(lambda tx: tx.record("ack", "ana", bulletin="b1", data={"a": [1]}))
    journal = await journals.reopen(journal)
    assert await journal.read(lambda tx: tx.entry("last")) == added
    assert await journal.read(lambda tx: tx.deliveries("b1")) == sent
    assert await journal.read(lambda tx: tx.audit(bulletin="b1")) == [event]
    assert await journal.read(lambda tx: tx.open_ids()) == ["b1"]
    assert await journal.read(lambda tx: tx.counts("b1")) == {"fax": {"delivered": 1, "queued": 1}}


async def test_a_peers_garbage_can_be_stored(journals):
    journal, added = journals.open(), entry()
    await journal.write(saving(added, delivery(added, detail="NUL \0 and \udcff")))
    journal = await journals.reopen(journal)
    assert (await journal.read(lambda tx: tx.delivery("b1.1"))).detail == "NUL ? and ?"


async def test_a_transaction_that_fails_leaves_nothing(journals):
    journal = journals.open()

    def half(tx):
        tx.add_entry(entry())
        raise InputError("no")

    with pytest.raises(InputError):
        await journal.write(half)
    journal = await journals.reopen(journal)
    with pytest.raises(NotFoundError, match="relayd status"):
        await journal.read(lambda tx: tx.entry("b1"))


async def test_counters_never_repeat_across_restarts(journals):
    journal = journals.open()
    first = await asyncio.gather(*(journal.write(lambda tx: tx.next_number("g")) for _ in range(3)))
    journal = await journals.reopen(journal)
    assert [*first, await journal.write(lambda tx: tx.next_number("g"))] == [0, 1, 2, 3]


@pytest.mark.filterwarnings("ignore:.*expression-based index")  # SQLite cannot describe one
def test_the_migrations_make_the_declared_schema(database):
    url = database.replace("postgresql:", "postgresql+psycopg:") if database else "sqlite://"
    with create_engine(url, poolclass=NullPool).begin() as sql:
        run_migrations(sql)
        made = MigrationContext.configure(sql)
        assert compare_metadata(made, schema.metadata) == []
        assert made.get_current_revision() == schema.VERSION


async def test_commits_are_flushed(journals):
    def pragmas(tx):
        return [
            tx.sql.exec_driver_sql(f"PRAGMA {p}").scalar() for p in ("journal_mode", "synchronous")
        ]

    assert await journals.open().write(pragmas) == ["wal", 2]


async def test_pruning_takes_old_finished_bulletins_and_nothing_else(journals):
    journal, long_ago = journals.open(), clock.now() - timedelta(days=50)
    for n in range(25):
        await journal.write(saving(old := entry(f"old{n}", long_ago), delivery(old)))
    stuck, fresh = entry("stuck", long_ago), entry("fresh")
    await journal.write(saving(stuck, delivery(stuck, state=State.QUEUED)))
    await journal.write(saving(fresh, delivery(fresh)))
    await journal.write(lambda tx: tx.record("alarm", at=long_ago))
    assert await journal.prune(40, "ana") is False
    journal = await journals.reopen(journal)
    assert [e.id for e in await journal.read(lambda tx: tx.entries())] == ["fresh", "stuck"]
    assert await journal.read(lambda tx: tx.deliveries("old3")) == []
    assert [e.kind for e in await journal.read(lambda tx: tx.audit())] == ["prune"]


async def test_a_backup_of_a_live_journal_opens_as_a_journal(journals, tmp_path):
    journal, added = journals.open(), entry()
    await journal.write(saving(added, delivery(added)))
    (tmp_path / "restored").mkdir()
    assert back_up(journal.state_dir, tmp_path / "restored/journal.db") == 1
    with pytest.raises(InputError, match="exists"):
        back_up(journal.state_dir, tmp_path / "restored/journal.db")
    restored = journals.open("restored")
    assert await restored.read(lambda tx: tx.deliveries("b1")) == [delivery(added)]


async def test_a_full_disk_loses_nothing_once_it_has_room_again(journals):
    journal, before, during = journals.open(), entry("before"), entry("during", raw=b"x" * 99_999)
    await journal.write(saving(before))
    await journal.write(lambda tx: tx.sql.exec_driver_sql("PRAGMA max_page_count=1").all())
    await journal.write(saving(during, delivery(during)))
    assert "full" in journal.fault
    assert len(await journal.read(lambda tx: tx.entries())) == 2
    journal = await journals.reopen(journal)
    assert await journal.read(lambda tx: tx.entries()) == [during, before]


async def test_the_log_of_a_crash_is_read_on_a_disk_that_takes_no_byte_more(tmp_path):
    crashed = tmp_path / "crashed"
    journal = Journal(tmp_path)
    await journal.write(saving(added := entry(), delivery(added, state=State.QUEUED)))
    crashed.mkdir()
    for name in ("journal.db", "journal.db-wal"):
        shutil.copy(tmp_path / name, crashed)
    await journal.close()
    log = (crashed / "journal.db-wal").read_bytes()

    script = """if True:
        import pathlib, resource, sys
        from relayd.journal.journal import Journal
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        journal = Journal(pathlib.Path(sys.argv[1]))
        print(bool(journal.fault), journal.write_now(lambda tx: tx.open_ids()))"""
    done = subprocess.run([sys.executable, "-c", script, crashed], capture_output=True, text=True)
    assert done.stdout.endswith("True ['b1']\n"), done.stderr
    assert (crashed / "journal.db-wal").read_bytes() == log


async def test_a_damaged_file_is_kept_aside_and_a_new_one_begun(journals):
    journal = journals.open("host")
    await journal.write(saving(entry()))
    await journals.close(journal)
    (journal.state_dir / "journal.db").write_bytes(b"garbage" * 1000)
    journal = journals.open("host")
    (aside,) = journal.state_dir.glob("damaged-*.db")
    assert (journal.fault, aside.read_bytes()[:7]) == (None, b"garbage")
    assert aside.name in journal.damage
    await journal.write(saving(entry("b2")))
    ids = [each.id for each in await journal.read(lambda tx: tx.entries())]
    assert ids == (["b2", "b1"] if journals.database else ["b2"])


async def test_damage_that_only_a_reader_meets_is_reported_and_writing_goes_on(tmp_path):
    journal = Journal(tmp_path)
    await journal.write(lambda tx: tx.record("probe"))
    where = "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'events'"
    page, size = await journal.read(lambda tx: tx.sql.exec_driver_sql(where).one())
    await journal.close()
    with (tmp_path / "journal.db").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    journal = Journal(tmp_path)
    assert journal.damage is None
    with pytest.raises(InputError, match="damaged, so restore a backup"):
        await journal.read(lambda tx: tx.sql.exec_driver_sql("SELECT * FROM events").all())
    await journal.write(saving(entry()))
    assert "sending goes on" in journal.damage and journal.fault is None
    await journal.close()


async def test_a_file_deleted_under_a_running_journal_is_written_back(journals):
    journal = journals.open("host")
    await journal.write(saving(entry("before")))
    for path in journal.state_dir.iterdir():
        path.unlink()
    await journal.write(saving(entry("after")))
    assert "written it back" in journal.damage
    assert [each.id for each in await journal.read(lambda tx: tx.entries())] == ["after", "before"]


async def test_a_journal_from_a_newer_release_is_refused_untouched(tmp_path):
    journal = Journal(tmp_path)
    newer = "UPDATE alembic_version SET version_num = '999'"
    await journal.write(lambda tx: tx.sql.exec_driver_sql(newer))
    await journal.close()
    with pytest.raises(InputError, match="upgrade relayd"):
        Journal(tmp_path)


def test_a_delivery_has_few_enough_fields_for_its_instances_to_share_their_keys():
    assert len(vars(delivery(entry()))) <= 29  # see the comment above the class
