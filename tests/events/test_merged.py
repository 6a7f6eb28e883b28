"""Events whose messages were accepted in two journals that could not see each other."""

import asyncio
import shutil

import pytest

from tests.harness import bulletin, fax, on_virtual_clock, rig

GREECE = fax("Greece", 11)
WATCH = bulletin(1)


def end(origin, number=2):
    return bulletin(number, watch=(), ended=["GREECE"], origin=origin)


def standby_dir(folder):
    return folder / "standby"


async def take_in(queue):
    """Recover, as an engine does that has just taken the lock."""
    await queue.forget()
    await queue.journal.open([queue.journal.state_dir])
    await queue.transact(lambda txn: None)


async def send_apart(folder, text, **options):
    """Leave a standby journal, as release 8825f40 did. Returns once its message is delivered."""
    standby_dir(folder).mkdir(exist_ok=True)
    async with rig(standby_dir(folder), [GREECE]) as other:
        await asyncio.sleep(1)
        id = await other.send(text, **options)
        await other.settle()
    return id


@pytest.mark.parametrize("origin", ["1420", "1422", "1418"])
@on_virtual_clock
async def test_an_end_from_the_other_journal_ends_the_watch_and_stops_its_fax(tmp_path, origin):
    async with rig(tmp_path, [GREECE]) as r:
        r.down.add("line 1")
        watch = await r.send(WATCH)
        ended = await send_apart(tmp_path, end(origin))
        await take_in(r.queue)
        r.down.clear()
        await r.settle()
        assert r.received(GREECE.address) == []
        assert (await r.deliveries(watch))[GREECE.address].state == "superseded"
        event = await r.event(watch)
        assert [each["id"] for each in event["messages"]] == [watch, ended]
        assert (event["open"], event["also_open"]) == (False, [])
        assert await r.event(f"e{ended}") == event  # the id that the other journal gave out


@on_virtual_clock
async def test_the_event_of_this_journal_joins_an_earlier_one_of_the_other(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        watch = await send_apart(tmp_path, WATCH)
        await r.send(bulletin(2, origin="1422"))
        await take_in(r.queue)
        await r.send(end("1422", 3))
        event = await r.event()
        assert (event["id"], len(event["messages"]), event["open"]) == (f"e{watch}", 3, False)


@on_virtual_clock
async def test_a_country_that_the_other_journals_message_leaves_out_stays_reached(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        await r.send(bulletin(1, watch=("GREECE", "ITALY")))
        await r.settle()
        await send_apart(tmp_path, bulletin(2, watch=(), ended=["ITALY"]))
        await take_in(r.queue)
        (greece,) = (await r.event())["recipients"]
        assert (greece["level"], greece["reach"]) == ("watch", "reached")


@pytest.mark.parametrize(
    ("text", "options"),
    [(end("1422", 1), {}), (end("1430"), {}), (end("1420"), {"new_event": True})],
    ids=["the same number", "ten minutes later", "the officer said so"],
)
@on_virtual_clock
async def test_another_earthquake_stays_apart_and_stops_nothing(tmp_path, text, options):
    async with rig(tmp_path, [GREECE]) as r:
        r.down.add("line 1")
        watch = await r.send(WATCH)
        await send_apart(tmp_path, text, **options)
        await take_in(r.queue)
        r.down.clear()
        await r.settle()
        assert [each.id for each in r.received(GREECE.address)] == [watch]
        event = await r.event(watch)
        assert (len(event["messages"]), event["open"]) == (1, True)


@on_virtual_clock
async def test_what_is_added_under_the_old_id_follows_the_join(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        watch = await r.send(WATCH)
        await send_apart(tmp_path, bulletin(2, origin="1422"))
        before_the_join = shutil.copytree(standby_dir(tmp_path), tmp_path / "copy")
        await take_in(r.queue)
        shutil.copytree(before_the_join, standby_dir(tmp_path), dirs_exist_ok=True)
        await send_apart(tmp_path, end("1422", 3))
        await take_in(r.queue)
        event = await r.event(watch)
        assert (len(event["messages"]), event["open"]) == (3, False)
