"""The one reminder to those who have not acknowledged."""

import pytest

from relayd.channels.sms.settings import SmsSettings
from relayd.channels.sms.text import Recipient, ShortMessage
from relayd.roster.model import Contact
from tests.alarms.centre import GREECE, ITALY, NORWAY, centre
from tests.harness import GATEWAY, bulletin, fax, on_virtual_clock

MOBILE, FAX = Contact("sms", "+12025550161", "Greece", "NWC"), fax("Greece", 11)
ROSTER = GREECE, MOBILE, FAX, ITALY, NORWAY


def labels(r, to):
    return [each.label for each in r.received(to.address)]


@on_virtual_clock
async def test_a_reminder_goes_once_and_its_answer_counts(tmp_path):
    async with centre(tmp_path, ROSTER, remind_after=120, unacknowledged_after=200) as (c, r):
        c.start()  # as a second host
        id = await r.send(bulletin(advisory=["ITALY"]))
        before = await r.event(id)
        await c.at(60)
        await c.acknowledge(id, ITALY.address)
        await c.at(150)
        await c.restart()
        assert await c.at(900) == ["unacknowledged"]
        assert (await c.alarms())[0]["bulletin"] == id
        assert labels(r, GREECE) == labels(r, MOBILE) == ["", "REMINDER"]
        assert labels(r, FAX) == labels(r, ITALY) == labels(r, NORWAY) == [""]
        assert (c.minutes(GREECE.address), len(r.received(GATEWAY))) == ([0, 2], 1)
        assert (await r.entry("last")).id == id
        reminder = r.received(GREECE.address)[1]
        assert "NOW, at 14:32 UTC: WATCH for Greece." in reminder.notes
        sms = [each for each in r.calls if each.address == MOBILE.address][1]
        settings = SmsSettings(providers=[{"url": "json://sms.example/{number}"}])
        text = ShortMessage.of(sms.message, settings).text(Recipient(sms.job.level))
        assert text.startswith("REMINDER: TSUNAMI") and "Your level: WATCH" in text
        await c.acknowledge(reminder.id, MOBILE.address)
        assert await c.at(920) == []
        after = await r.event(id)
        assert (after["revision"], len(after["messages"])) == (before["revision"], 1)


@on_virtual_clock
async def test_a_raised_level_and_another_event_remind_again_but_an_update_does_not(tmp_path):
    async with centre(tmp_path, ROSTER, remind_after=120) as (c, r):
        await r.send(bulletin(1, watch=(), advisory=["GREECE"]))
        await c.at(60)
        await r.send(bulletin(2, watch=(), advisory=["GREECE"]))
        await c.at(300)
        await r.send(bulletin(3, watch=(), advisory=["GREECE"]))
        await c.at(600)
        await r.send(bulletin(4))
        await r.send(bulletin(9, origin="1300"))
        await c.at(2000)
        reminded = [each.bulletin.number for each in r.received(GREECE.address) if each.label]
        assert sorted(reminded) == [2, 4, 9]


async def _finish(c, r, id, how):
    if how == "end":
        await r.send(bulletin(2, watch=(), ended=["GREECE"]))
    elif how == "retraction":
        await r.send("Message 1 was sent by mistake.", retracts=id)
    elif how == "cancel":
        await c.act(lambda txn: txn.cancel(id, "ana"))
    else:
        await c.acknowledge(id, FAX.address)


@pytest.mark.parametrize("second", [60, 135])
@pytest.mark.parametrize("how", ["end", "retraction", "cancel", "acknowledgement"])
@on_virtual_clock
async def test_no_reminder_follows_an_end_or_an_answer_even_if_it_is_queued(tmp_path, how, second):
    async with centre(tmp_path, ROSTER, remind_after=120) as (c, r):
        id = await r.send(bulletin())
        await c.at(50)
        r.down.add("sms")
        await c.at(second)
        await _finish(c, r, id, how)
        await c.at(second + 20)
        r.down.clear()
        await c.at(900)
        assert "REMINDER" not in labels(r, MOBILE)
        assert ("REMINDER" in labels(r, GREECE)) == (second > 120)


@pytest.mark.parametrize(("kind", "after"), [("EXERCISE", 60), ("", 0)])
@on_virtual_clock
async def test_there_is_none_for_a_drill_or_by_default(tmp_path, kind, after):
    async with centre(tmp_path, ROSTER, remind_after=after) as (c, r):
        await r.send(bulletin(kind=kind))
        await c.at(900)
        assert labels(r, GREECE) == [""]


@on_virtual_clock
async def test_an_answer_counts_where_the_newest_message_went_to_others(tmp_path):
    async with centre(tmp_path, ROSTER, remind_after=120, unacknowledged_after=200) as (c, r):
        await r.send(bulletin())
        await c.at(30)
        await r.send(bulletin(2), groups=("Italy",))
        assert await c.at(300) == ["unacknowledged"]
        reminder = r.received(GREECE.address)[-1]
        assert (reminder.label, reminder.bulletin.number) == ("REMINDER", 1)
        assert reminder.notes[0].startswith("NOW: WATCH for GREECE")
        await c.acknowledge(reminder.id, GREECE.address)
        assert await c.at(320) == []
