"""The narrow moments of a hand-over, which tests/chaos meets only by chance."""

import asyncio
import json
import sqlite3
import threading
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import pytest

from relayd.cli.client import Client
from relayd.dispatch.submission import Submission
from relayd.engine.lock import SOCKET_NAME, EngineLock
from relayd.engine.running import engine_for
from relayd.journal import schema, unsaved
from relayd.journal.fence import FencedError
from relayd.journal.records import State
from relayd.journal.rows import to_row
from relayd.web.control import serving
from tests.harness import Rig, bulletin, fax
from tests.journal.records import delivery, entry, saving


@asynccontextmanager
async def running(folder):
    """An engine with its control socket. It has no dispatcher, so only the test makes it act."""
    setup = Rig(folder, [fax("Greece", 11)], 1, {}).setup()
    async with engine_for(setup.config, None) as engine, serving(engine) as serve:
        await engine.start(serve)
        engine.queue.setup = setup
        yield engine


def leave_unsaved(folder, added, changed):
    record = unsaved.Record()
    record.add({schema.bulletins: [to_row(added)], schema.deliveries: [to_row(changed)]})
    assert record.save([folder])


async def test_the_first_request_after_a_take_over_sees_the_unsaved_records(tmp_path):
    leave_unsaved(tmp_path, added := entry(), delivery(added))
    async with running(tmp_path):
        progress = await asyncio.to_thread(Client(tmp_path).get, "bulletins", added.id, "progress")
    assert progress["counts"] == {"fax": {"delivered": 1}}


async def test_a_claim_that_was_committed_too_late_does_not_reopen_a_failed_fax(tmp_path):
    made = delivery(added := entry())
    (attempt,) = made.attempts
    claim = replace(attempt, id="late", ended=None, outcome=None)
    async with running(tmp_path) as engine:
        claimed = replace(made, state=State.SENDING, attempts=(claim,), ts1=None, version=1)
        await engine.journal.write(saving(added, claimed))
    busy = (replace(attempt, outcome="try_later"),)
    failed = replace(made, state=State.FAILED, attempts=busy, ts1=None, version=6)
    leave_unsaved(tmp_path, added, failed)
    async with running(tmp_path) as engine:
        await engine.recovered()
        merged = await engine.read(lambda tx: tx.delivery(made.id))
    assert (merged.state, merged.attempts) == (State.FAILED, busy)


async def test_the_queue_is_forgotten_though_a_commit_is_under_way(tmp_path):
    async with running(tmp_path) as engine:
        queue, frozen, woken = engine.queue, threading.Event(), threading.Event()
        await queue.accept(Submission(bulletin(1).encode()))
        commit = asyncio.create_task(queue.commit(lambda txn: (frozen.set(), woken.wait())))
        await asyncio.to_thread(frozen.wait)
        asyncio.get_running_loop().call_soon(woken.set)
        await queue.forget()
        await commit
        assert await queue.commit(lambda txn: list(txn.active.messages)) == []


async def test_an_engine_that_has_handed_over_says_so_to_a_late_reader(tmp_path):
    async with running(tmp_path) as engine:
        await engine.hand_over()
        with pytest.raises(FencedError):
            await engine.read(lambda tx: tx.open_ids())


async def test_a_replaced_socket_ends_a_connection_that_the_client_would_keep(tmp_path):
    async with running(tmp_path) as engine:
        reader, writer = await asyncio.open_unix_connection(tmp_path / SOCKET_NAME)
        engine.lock.take().close()
        writer.write(b"GET /api/v1/status HTTP/1.1\r\nHost: relayd\r\n\r\n")
        head = await reader.readuntil(b"\r\n\r\n")
        writer.close()
    assert head.startswith(b"HTTP/1.1 421") and b"Connection: close" in head


async def test_a_request_that_a_freeze_interrupts_is_dropped_when_the_lock_is_taken_back(tmp_path):
    async with running(tmp_path) as engine:
        id = (await engine.queue.accept(Submission(bulletin(1).encode()))).entry.id
        engine.lock.is_daemon, frozen, woken = True, asyncio.Event(), asyncio.Event()

        async def read(work, real=engine.journal.read):
            frozen.set()
            await woken.wait()
            return await real(work)

        engine.journal.read, engine.taken_back = read, woken.set
        body = json.dumps({"who": "Greece"})
        reader, writer = await asyncio.open_unix_connection(tmp_path / SOCKET_NAME)
        head = f"POST /api/v1/bulletins/{id}/ack HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n"
        writer.write((head + body).encode())
        await frozen.wait()
        with closing(EngineLock(tmp_path, is_daemon=False)) as command:
            command.take().close()
        answer = await reader.read()
        writer.close()
        deliveries = await engine.read(lambda tx: tx.deliveries(id))
    assert answer[9:12] == b"421" and not any(each.all_acks for each in deliveries)


async def test_a_change_is_not_committed_if_another_engine_took_over_in_the_middle_of_it(tmp_path):
    async with running(tmp_path) as engine:
        with closing(EngineLock(tmp_path, is_daemon=False)) as command, pytest.raises(FencedError):
            await engine.journal.write(lambda tx: (tx.set_own("late", 1), command.take().close()))
        assert await engine.read(lambda tx: tx.own("late")) is None


async def test_a_command_that_leaves_in_mid_request_causes_no_traceback(tmp_path, caplog):
    async with running(tmp_path):
        _, writer = await asyncio.open_unix_connection(tmp_path / SOCKET_NAME)
        writer.write(b"POST /api/v1/preview HTTP/1.0\r\nContent-Length: 9\r\n\r\n")
        await asyncio.to_thread(Client(tmp_path).check_alive)
        writer.close()
        await asyncio.to_thread(Client(tmp_path).check_alive)
    assert not [each for each in caplog.records if each.exc_info]


async def test_a_command_that_met_a_locked_journal_does_not_overwrite_the_woken_commit(tmp_path):
    async with running(tmp_path) as engine:
        id = (await engine.queue.accept(Submission(bulletin(1).encode()))).entry.id
    with closing(sqlite3.connect(tmp_path / "journal.db", isolation_level=None)) as frozen:
        frozen.execute("BEGIN IMMEDIATE")
        frozen.execute("UPDATE deliveries SET state = 'delivered', version = version + 1")
        async with running(tmp_path) as command:
            await command.recovered()
            assert "locked" in command.journal.fault
            await command.journal.write(lambda tx: tx.set_mark("its own", 1))
            frozen.execute("COMMIT")
    async with running(tmp_path) as engine:
        await engine.recovered()
        sent, mark = await engine.read(lambda tx: (tx.deliveries(id), tx.mark("its own")))
    assert {each.state for each in sent} == {State.DELIVERED} and mark == 1
