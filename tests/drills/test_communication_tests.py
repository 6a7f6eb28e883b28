import asyncio
from dataclasses import replace
from datetime import timedelta
from functools import partial

import pytest

from relayd.bulletin.model import Mode
from relayd.drills import commtest
from relayd.drills.commtest import Request
from relayd.errors import InputError
from relayd.roster.model import Contact
from tests.harness import EPOCH, GATEWAY, bulletin, on_virtual_clock, rig

ROSTER = (
    Contact("email", "duty@tr.example", "Türkiye", "TUM"),
    Contact("email", "duty@gr.example", "Greece", "TWC", groups=frozenset({"south"})),
    Contact("email", "night@gr.example", "Greece", "TWC", alternate=True),
    Contact("email", "duty@cpo.example", "Greece", "CPO"),
    Contact("email", "duty@fr.example", "France", "CAT"),
    Contact("fax", "+12025550111", "Malta", "CPD"),
)


def ended(number):
    return bulletin(number).replace("... TSUNAMI", "... END OF TSUNAMI")


async def send_test(r, **choices):
    write = partial(commtest.write_test, Request(**choices))
    return (await commtest.send(r.queue, write)).entry


async def remind(r, id="last"):
    return (await commtest.send(r.queue, partial(commtest.write_reminder, Request(), id))).entry


@on_virtual_clock
async def test_time_number_addressees_and_reply_address_are_filled_in(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        entry = await send_test(r)
        await r.settle()
        text = " ".join(r.received(GATEWAY)[0].bulletin.ascii.split())
    assert (entry.mode, entry.number, entry.drill) == (Mode.TEST, 1, "test-001")
    assert entry.heading == "WEME40 XXXX 101430"
    assert "ISSUED AT 1430Z 10 MAR 2030" in text
    assert "CAT (FRANCE) ... CPO (GREECE) ... TWC (GREECE) ... CPD (MALTA) ... TUM (TURK" in text
    assert "tsunami@centre.example" in text


@on_virtual_clock
async def test_a_small_test_names_and_reaches_only_its_recipients(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        entry = await send_test(r, groups=("south",), channels=("email",))
        assert list(await r.deliveries(entry.id)) == ["duty@gr.example"]
        assert b"APPLIES TO TWC (GREECE)\n" in entry.raw


@on_virtual_clock
async def test_tests_sent_at_once_get_a_number_each_and_the_count_survives_a_crash(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        entries = await asyncio.gather(*(send_test(r) for _ in range(3)))
        await r.crash()
        r.start()
        assert sorted(each.number for each in [*entries, await send_test(r)]) == [1, 2, 3, 4]


@on_virtual_clock
async def test_a_centre_s_template_cannot_make_a_test_look_real(tmp_path):
    template = tmp_path / "test.j2"
    async with rig(tmp_path, ROSTER, drafting={"templates": tmp_path}) as r:
        template.write_text("WEME40 ABCD 101430\nTSUNAMI WATCH\n\nTHIS IS ONLY A TEST.\n")
        entry = await send_test(r)
        assert entry.raw.startswith(b"WEME40 ABCD 101430\n... THIS IS A TEST ...\nTSUNAMI WATCH")
        assert entry.mode is Mode.TEST

        template.write_text("TSUNAMI WATCH\n")
        with pytest.raises(InputError, match="TEST"):
            await send_test(r)


@pytest.mark.parametrize(
    ("before", "hours", "refused"),
    [
        ([bulletin(1)], 5.9, True),
        ([bulletin(1)], 6.1, False),
        ([bulletin(1), ended(2)], 0, False),
        ([bulletin(1), ended(2), bulletin(3)], 0, True),
        ([bulletin(1, origin="1400"), bulletin(1), ended(2)], 0, True),
        (["LEAVE THE BEACH"], 0, True),
        (["LEAVE THE BEACH", "END OF TSUNAMI WATCH"], 0, False),
        ([bulletin(1, watch=())], 0, False),
        ([bulletin(1, kind="EXERCISE")], 0, False),
    ],
)
@on_virtual_clock
async def test_none_starts_during_a_real_alert(tmp_path, before, hours, refused):
    async with rig(tmp_path, ROSTER) as r:
        for text in before:
            await r.send(text)
        r.clock_offset = timedelta(hours=hours)
        if refused:
            with pytest.raises(InputError, match=r"real alert .* until Sun 2030-03-10 20:30 UTC"):
                await send_test(r)
        else:
            assert (await send_test(r)).number == 1


@on_virtual_clock
async def test_an_alert_between_writing_and_accepting_still_stops_it(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        outgoing = await commtest.written(r.queue, partial(commtest.write_test, Request()))
        await r.send(bulletin())
        with pytest.raises(InputError, match="real alert"):
            await r.queue.transact(partial(commtest.accept, outgoing))


@on_virtual_clock
async def test_the_announcement_goes_by_email_with_its_attachments(tmp_path):
    form = commtest.attachment("form.pdf", b"%PDF")
    announce = partial(commtest.write_announcement, Request())
    async with rig(tmp_path, ROSTER) as r:
        await commtest.send(r.queue, partial(announce, EPOCH + timedelta(days=7), (form,)))
        await r.settle()
        assert {call.channel for call in r.calls} == {"email"}
        (message,) = r.received("duty@fr.example")
        assert (message.notice, message.bulletin.mode) == (True, Mode.TEST)
        assert "1430Z 17 MAR 2030" in " ".join(message.bulletin.text.split())
        assert [each.content_type for each in message.attachments] == ["application/pdf"]

        with pytest.raises(InputError, match="has passed"):
            await commtest.send(r.queue, partial(announce, EPOCH, ()))
        heavy = (replace(form, content=bytes(6_000_000)),) * 2
        with pytest.raises(InputError, match="over 10 MB"):
            await commtest.send(r.queue, partial(announce, EPOCH + timedelta(days=7), heavy))


@on_virtual_clock
async def test_the_reminder_goes_only_to_those_who_have_not_answered(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        with pytest.raises(InputError, match="no test yet"):
            await remind(r)
        test = await send_test(r)
        await r.settle()
        copies = await r.deliveries(test.id)

        def receipt(id, delivery, type):
            about = {"bulletin": id, "delivery": delivery.id, "data": {"type": type}}
            return r.journal.write(lambda tx: tx.record("receipt", **about))

        night = copies["night@gr.example"].id
        await r.queue.transact(lambda txn: txn.acknowledge(night, r.now()))
        await receipt(test.id, copies["duty@fr.example"], "reply")
        await receipt(test.id, copies["duty@tr.example"], "auto_reply")

        first = await remind(r)
        reminded = await r.deliveries(first.id)
        assert set(reminded) == {"duty@tr.example", "duty@cpo.example"}
        assert "CPD (Malta)" in first.warnings[-1]

        await receipt(first.id, reminded["duty@tr.example"], "reply")
        assert set(await r.deliveries((await remind(r, test.id)).id)) == {"duty@cpo.example"}
        with pytest.raises(InputError, match="not a communication test"):
            await remind(r, first.id)
