"""Rules of the dispatcher that one changed line would break without another test noticing."""

import asyncio
from datetime import timedelta

import pytest

from relayd.dispatch.submission import Submission
from relayd.errors import InputError
from relayd.roster.model import Contact
from tests.harness import (
    ACCEPT,
    BUSY,
    EPOCH,
    GATEWAY,
    UNKNOWN,
    bulletin,
    email,
    fax,
    on_virtual_clock,
    rig,
)

MAIL, FAX = email("Greece", "duty"), fax("Greece", 11)
SMS = Contact("sms", "+12025550150", "Greece")


def numbers(r, address):
    return [message.bulletin.number for message in r.received(address)]


@pytest.mark.parametrize("address", [MAIL.address, SMS.address, GATEWAY, FAX.address])
@on_virtual_clock
async def test_alerts_go_before_information_and_that_before_drills(tmp_path, address):
    async with rig(tmp_path, [MAIL, SMS, FAX]) as r:
        r.down |= {"smtp 1", "smtp 2", "sms", "gateway", "line 1"}
        await asyncio.sleep(1)
        await r.send(bulletin(1, kind="EXERCISE", origin="0100"))
        await r.send(bulletin(2, watch=(), origin="0200"))
        await r.send(bulletin(3, origin="0300"))
        r.down.clear()
        await r.settle()
    assert numbers(r, address) == [3, 2, 1]


@on_virtual_clock
async def test_ts1_is_the_time_of_the_peers_confirmation(tmp_path):
    async with rig(tmp_path, [FAX]) as r:
        r.outcomes[FAX.address] = {"at": (confirmed := EPOCH + timedelta(seconds=33))}
        id = await r.send(bulletin())
        await r.settle()
        assert (await r.deliveries(id))[FAX.address].ts1 == confirmed


@on_virtual_clock
async def test_a_higher_number_that_was_issued_earlier_is_not_later(tmp_path):
    async with rig(tmp_path, [FAX, other := fax("Italy", 12)]) as r:
        await r.send(bulletin(2))
        await r.send(bulletin(3).replace("1427Z", "1421Z"))
        await r.settle()
    assert numbers(r, other.address) == [2, 3]


@on_virtual_clock
async def test_a_newer_message_that_may_have_arrived_supersedes_the_older(tmp_path):
    async with rig(tmp_path, [FAX]) as r:
        r.script[FAX.address] = [UNKNOWN] * 3 + [ACCEPT]
        await r.send(bulletin(2))
        await r.settle()
        older = await r.send(bulletin(1))
        await r.settle()
        assert (await r.deliveries(older))[FAX.address].state == "superseded"


@on_virtual_clock
async def test_a_cancelled_newer_call_supersedes_nothing(tmp_path):
    async with rig(tmp_path, [FAX]) as r:
        r.script[FAX.address] = [BUSY, ACCEPT]
        newer = await r.send(bulletin(2))
        await asyncio.sleep(5)
        await r.queue.transact(lambda txn: txn.cancel(newer, "ana"))
        await r.send(bulletin(1))
        await r.settle()
    assert numbers(r, FAX.address) == [1]


@on_virtual_clock
async def test_a_correction_waits_for_an_original_that_names_no_earthquake(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        r.script[MAIL.address] = [(ACCEPT, 10), ACCEPT]
        first = await r.send("Leave the harbour at noon.")
        await r.send("Leave the harbour now.", correct=first)
        await r.settle()
    original, correction = (call for call in r.calls if call.address == MAIL.address)
    assert original.message.id == first and correction.started >= original.ended


@on_virtual_clock
async def test_a_heading_is_not_used_twice_within_weeks(tmp_path):
    async with rig(tmp_path) as r:
        first = await r.entry(await r.send(bulletin()))
        await r.settle()
        r.clock_offset = timedelta(days=19)
        again = await r.entry(await r.send(bulletin()))
    assert again.heading == f"{first.heading} RRA"


@on_virtual_clock
async def test_the_queue_in_memory_rolls_back_with_its_transaction(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        prepared = await r.queue.prepare(Submission(bulletin().encode()))

        def accept_and_fail(txn):
            txn.accept(prepared)
            raise InputError("the rest of the work fails")

        with pytest.raises(InputError):
            await r.queue.transact(accept_and_fail)
        await asyncio.sleep(60)
        assert (r.calls, r.queue.open) == ([], set())


@on_virtual_clock
async def test_every_way_in_warns_during_a_stop(tmp_path):
    async with rig(tmp_path, [FAX]) as r:
        await r.send(bulletin(origin="0100"))
        await asyncio.sleep(10)
        r.dispatcher.stop()
        prepared = await r.queue.prepare(Submission(bulletin().encode()))
        accepted = await r.queue.transact(lambda txn: txn.accept(prepared))
    assert "is stopping" in accepted.entry.warnings[0]


@on_virtual_clock
async def test_first_attempts_go_before_retries(tmp_path):
    first, slow, second = (email("Greece", name) for name in ("first", "slow", "second"))
    async with rig(tmp_path, [first, second]) as r:
        r.down.add("smtp 2")
        r.dispatcher.routes.states["email", "smtp 1"].route.slots = 1
        await asyncio.sleep(1)
        r.script = {first.address: [BUSY, ACCEPT], slow.address: [(ACCEPT, 10)]}
        await r.send(bulletin(origin="0100"), contacts=(first,))
        await r.send(bulletin(origin="0200"), contacts=(slow,))
        await r.send(bulletin(), contacts=(second,))
        await r.settle()
    assert [call.address for call in r.calls] == [c.address for c in (first, slow, second, first)]


@on_virtual_clock
async def test_what_a_route_remembers_survives_a_restart(tmp_path):
    async with rig(tmp_path) as r:
        r.dispatcher.remember("fax:+12025550111", {"rate": 7200})
        await asyncio.sleep(1)
        await r.crash()
        r.start()
        assert await r.dispatcher.recall("fax:+12025550111") == {"rate": 7200}
