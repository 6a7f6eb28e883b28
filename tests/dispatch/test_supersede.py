"""Never old after new."""

import asyncio

import pytest

from tests.harness import ACCEPT, BUSY, GATEWAY, REFUSE, bulletin, email, fax, on_virtual_clock, rig

GREECE, ITALY, MAIL = fax("Greece", 11), fax("Italy", 12), email("Greece", "duty")


def numbers(r, address):
    return [message.bulletin.number for message in r.received(address)]


@on_virtual_clock
async def test_a_later_message_replaces_unstarted_faxes_but_mail_and_gts_get_both(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY, MAIL]) as r:
        r.script[MAIL.address] = [BUSY] * 3 + [ACCEPT]
        first = await r.send(bulletin(1))
        await asyncio.sleep(5)
        await r.send(bulletin(2))
        await r.settle()
        assert (await r.deliveries(first))[ITALY.address].state == "superseded"
    assert numbers(r, ITALY.address) == [2]
    assert numbers(r, GREECE.address) == numbers(r, MAIL.address) == numbers(r, GATEWAY) == [1, 2]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (bulletin(1), bulletin(2, origin="1350")),
        (bulletin(1, origin=None), bulletin(2, origin=None)),
        (bulletin(1), bulletin(2, kind="EXERCISE")),
        (bulletin(1), bulletin(2).replace("EXAMPLE", "OTHER")),
    ],
    ids=["another origin", "no origin", "another mode", "another provider"],
)
@on_virtual_clock
async def test_nothing_is_superseded_unless_the_event_is_the_same_for_sure(tmp_path, first, second):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        await r.send(first)
        await r.send(second)
        await r.settle()
    assert numbers(r, ITALY.address) == [1, 2]


@on_virtual_clock
async def test_a_higher_number_in_another_series_of_the_event_supersedes_nothing(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        first = await r.send(bulletin(1))
        await r.send(bulletin(2).replace("EXAMPLE", "OTHER"), event=first)
        await r.settle()
    assert sorted(numbers(r, ITALY.address)) == [1, 2]


@on_virtual_clock
async def test_a_later_message_to_a_group_leaves_the_others_their_fax(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        await r.send(bulletin(1))
        await r.send(bulletin(2), groups=("greece",))
        await r.settle()
    assert numbers(r, ITALY.address) == [1]


@on_virtual_clock
async def test_a_correction_always_goes_out_and_replaces_no_newer_message(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        first = await r.send(bulletin(1))
        await r.settle()
        await r.send(bulletin(2))
        await r.send(bulletin(1) + "MAGNITUDE REVISED", correct=first)
        await r.settle()
        await r.send(bulletin(2) + "MAGNITUDE REVISED", correct="last")
        await r.send(bulletin(3))
        await r.settle()
    assert numbers(r, ITALY.address) == [1, 2, 1, 2, 3]


@on_virtual_clock
async def test_an_old_message_submitted_late_goes_only_where_the_new_one_did_not(tmp_path):
    async with rig(tmp_path, [GREECE, MAIL]) as r:
        await r.send(bulletin(2), channels=("email", "gts"))
        await r.settle()
        late = await r.send(bulletin(1))
        await r.settle()
        assert (await r.deliveries(late))[MAIL.address].state == "superseded"
    assert [numbers(r, a) for a in (MAIL.address, GATEWAY, GREECE.address)] == [[2], [2], [1]]


@on_virtual_clock
async def test_retrying_an_old_message_does_not_put_it_after_the_new_one(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        r.script[GREECE.address] = [BUSY] * 3 + [ACCEPT]
        first = await r.send(bulletin(1))
        await r.settle()
        await r.send(bulletin(2))
        await r.settle()
        assert await r.queue.transact(lambda txn: txn.retry(first, "ana")) == 0
        await r.settle()
    assert numbers(r, GREECE.address) == [2]


@on_virtual_clock
async def test_a_finished_later_message_still_counts_while_the_earlier_one_is_faxing(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY, MAIL]) as r:
        r.script[MAIL.address] = [REFUSE, ACCEPT]
        first = await r.send(bulletin(1))
        await asyncio.sleep(5)
        await r.send(bulletin(2), channels=("email",))
        await asyncio.sleep(5)
        await r.queue.transact(lambda txn: txn.retry(first, "ana"))
        await r.settle()
    assert numbers(r, MAIL.address) == [2]


@on_virtual_clock
async def test_retry_revives_the_faxes_that_gave_way_to_a_cancelled_message(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        first, second = await r.send(bulletin(1)), await r.send(bulletin(2))
        await r.queue.transact(lambda txn: txn.cancel(second, "ana"))
        await r.settle()
        await r.queue.transact(lambda txn: txn.retry(first, "ana"))
        await r.settle()
    assert numbers(r, ITALY.address) == [1]


@on_virtual_clock
async def test_an_old_mail_that_is_always_deferred_holds_up_the_new_one_only_so_long(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        r.answer = lambda call: (BUSY if call.message.bulletin.number == 1 else ACCEPT, 0.1)
        await r.send(bulletin(1), channels=("email",))
        await r.send(bulletin(2), channels=("email",))
        await r.settle()
    assert numbers(r, MAIL.address) == [2]
    assert r.calls[-1].started < 125


@on_virtual_clock
async def test_an_old_mail_is_not_given_up_because_relayd_kept_crashing(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        r.answer = lambda call: (ACCEPT, 50)
        await r.send(bulletin(1), channels=("email",))
        await r.send(bulletin(2), channels=("email",))
        for _ in range(4):
            await asyncio.sleep(40)
            await r.crash()
            r.start()
        await r.settle()
    assert numbers(r, MAIL.address) == [1, 2]


@on_virtual_clock
async def test_what_a_broken_link_may_have_lost_goes_again_marked_but_not_after_a_later_one(
    tmp_path,
):
    async with rig(tmp_path) as r:
        ids = [
            await r.send(text) for text in (bulletin(1), bulletin(2), bulletin(7, origin="0100"))
        ]
        await r.settle()
        r.dispatcher.doubt([f"{id}.1" for id in ids], "the link broke")
        await r.settle()
        sent = [(await r.deliveries(id))[GATEWAY] for id in ids]
    assert numbers(r, GATEWAY) == [1, 2, 7, 2, 7]
    assert [each.state for each in sent] == ["superseded", "delivered", "delivered"]
    assert all(each.possible_duplicate for each in sent)
