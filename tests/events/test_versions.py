"""Versions, resends and late copies: what the receivers read, and who counts as reached."""

import asyncio

import pytest

from relayd.alarms.rules import evaluate
from relayd.channels.sms.settings import SmsSettings
from relayd.channels.sms.text import Recipient, ShortMessage
from relayd.config.monitoring import AlarmSettings
from relayd.dispatch.submission import Notice
from relayd.errors import InputError
from relayd.receipts.acks import acknowledge, find_party, undo
from relayd.reports.evaluation import evaluate as report_of
from relayd.reports.evaluation import render
from relayd.reports.evidence import gather
from relayd.roster.model import Contact
from relayd.status import views
from tests.harness import ACCEPT, GATEWAY, REFUSE, bulletin, email, on_virtual_clock, rig

GREECE, ITALY = email("Greece", "gr"), email("Italy", "it")
PHONE = Contact("sms", "+12025550161", "Greece", "NWC")
END = bulletin(2, watch=(), ended=["GREECE"])
BACK = "That message is withdrawn."


async def sent(r, text, **options):
    id = await r.send(text, **options)
    await r.settle()
    return id


async def alerted(r, id):
    places = (each for each in (await r.event(id))["places"] if each["state"] == "in_effect")
    return {each["country"] for each in places if each["level"] != "information"}


async def reaches(r, id):
    return {each["name"]: each["reach"] for each in (await r.event(id))["recipients"]}


async def report(r, id):
    return report_of(await r.journal.read(lambda tx: gather(tx, id, "event")), None, False)


def last_sms(r, address=PHONE.address):
    call = [each for each in r.calls if each.address == address][-1]
    settings, job = SmsSettings(providers=[{"url": "json://sms.example/{number}"}]), call.job
    to = Recipient(job.level, job.status, job.arrival, job.country)
    return ShortMessage.of(call.message, settings).text(to)


@pytest.mark.parametrize("which", [0, 1])
@on_virtual_clock
async def test_a_retraction_of_either_version_withdraws_both_and_reaches_all(tmp_path, which):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        first = await sent(r, bulletin(1), groups=("Greece",))
        versions = first, await sent(r, bulletin(1) + "REVISED", correct=first, groups=("Italy",))
        await sent(r, BACK, retracts=versions[which])
        assert await alerted(r, first) == set()
        for id in versions:
            with pytest.raises(InputError, match="was withdrawn"):
                await r.send(bulletin(1) + "REVISED AGAIN", correct=id)
            with pytest.raises(InputError, match="was withdrawn"):
                await r.send(f"{BACK} Truly.", retracts=id)
    assert [r.received(each.address)[-1].label for each in (GREECE, ITALY)] == ["RETRACTION"] * 2


@on_virtual_clock
async def test_the_alert_is_back_when_a_corrected_end_is_retracted(tmp_path):
    async with rig(tmp_path, [GREECE, PHONE]) as r:
        first, end = await sent(r, bulletin(1)), await sent(r, END)
        await sent(r, BACK, retracts=await sent(r, END + "REVISED", correct=end))
        assert await alerted(r, first) == {"GREECE"}
    assert "ENDED" not in last_sms(r)


@on_virtual_clock
async def test_a_withdrawn_text_that_is_sent_again_is_in_effect_on_every_channel(tmp_path):
    async with rig(tmp_path, [GREECE, PHONE]) as r:
        first = await sent(r, bulletin(1))
        await sent(r, END, retracts=first)
        again = await sent(r, bulletin(1))
        assert "it is in effect again" in (await r.entry(again)).warnings[0]
        assert await alerted(r, first) == {"GREECE"}
    assert r.received(GATEWAY)[-1].id == again and not r.received(GREECE.address)[-1].late
    assert last_sms(r).endswith("Your level: WATCH")


@on_virtual_clock
async def test_the_same_correction_goes_out_once_but_one_may_go_back_to_an_earlier_text(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        first = await sent(r, bulletin(1))
        for words in ("ONE", "ONE", "TWO", "ONE", "ONE"):
            await sent(r, bulletin(1) + words, correct=first)
    assert [each.heading.bbb for each in r.received(GATEWAY)] == ["", "CCA", "CCB", "CCC"]


@on_virtual_clock
async def test_a_resend_is_more_deliveries_of_its_message(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        r.script[GREECE.address] = [REFUSE, ACCEPT]
        first = await sent(r, bulletin(1))
        before = await r.event(first)
        again = await sent(r, bulletin(1), again=True, groups=("Greece",), channels=("email",))
        after = await r.event(first)
        assert (after["revision"], len(after["messages"])) == (before["revision"], 1)
        assert after["messages"][0]["resent_as"] == [again]
        await r.queue.transact(lambda txn: acknowledge(txn, "last", "Italy", "ana"))
        assert await reaches(r, first) == {"Greece": "reached", "Italy": "acknowledged"}
        await sent(r, bulletin(2))
        shown = await report(r, first)
    assert [each["number"] for each in shown["messages"]] == [1, 2]
    assert [row["reach"] for row in shown["countries"][:2]] == ["reached", "acknowledged"]
    assert "Message 2: TSUNAMI MESSAGE NUMBER 002" in render(shown, "html")


@on_virtual_clock
async def test_the_same_words_without_a_date_can_announce_an_alert_anew(tmp_path):
    watch = "... TSUNAMI WATCH ...\nTHIS ALERT APPLIES TO GREECE\n"
    async with rig(tmp_path, [GREECE]) as r:
        first = await sent(r, watch)
        await sent(r, watch.replace("TSUNAMI", "END OF TSUNAMI"), event=first)
        assert await alerted(r, await sent(r, watch, again=True)) == {"GREECE"}
    assert not r.received(GREECE.address)[-1].notes


@pytest.mark.parametrize("way", ["retry", "resend", "correction"])
@on_virtual_clock
async def test_a_late_copy_says_first_what_is_in_effect(tmp_path, way):
    async with rig(tmp_path, [GREECE, PHONE]) as r:
        r.script = {to: [REFUSE, REFUSE, ACCEPT] for to in (GREECE.address, PHONE.address, GATEWAY)}
        first = await sent(r, bulletin(1))
        await sent(r, END)
        if way == "retry":
            warned = (await r.journal.read(lambda tx: views.bulletin(tx, first)))["retry_warnings"]
            await r.queue.transact(lambda txn: txn.retry(first, "ana"))
            await r.settle()
        else:
            options = {"again": True} if way == "resend" else {"correct": first}
            text = bulletin(1) if way == "resend" else bulletin(1) + "REVISED"
            warned = (await r.entry(await sent(r, text, **options))).warnings
        assert await alerted(r, first) == set()
    (mail,) = r.received(GREECE.address)
    assert mail.notes[0].startswith("NOW: WATCH ENDED for GREECE.")
    assert mail.bulletin.text.startswith(bulletin(1).strip()) and mail.alerts.status == "ended"
    assert last_sms(r).startswith("NOW WATCH ENDED: ") and "First wave" not in last_sms(r)
    assert any("the GTS has no room" in each for each in warned)


@on_virtual_clock
async def test_a_resend_does_not_follow_a_later_message_onto_the_gts(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        for text in (bulletin(1), END, bulletin(1)):
            await sent(r, text, again=True)
    assert [each.bulletin.number for each in r.received(GATEWAY)] == [1, 2]
    assert [each.late for each in r.received(GREECE.address)] == [False, False, True]


@on_virtual_clock
async def test_a_late_copy_does_not_say_ended_after_a_message_that_is_not_understood(tmp_path):
    async with rig(tmp_path, [GREECE, PHONE]) as r:
        first = await sent(r, bulletin(1))
        await sent(r, END)
        await sent(r, "Leave the beaches now.", event=first)
        await sent(r, bulletin(1), again=True)
    assert "ENDED" not in r.received(GREECE.address)[-1].notes[0] + last_sms(r)


@on_virtual_clock
async def test_an_end_says_that_another_product_keeps_its_recipient_under_alert(tmp_path):
    async with rig(tmp_path, [GREECE, PHONE]) as r:
        first = await sent(r, bulletin(1))
        other = bulletin(1, watch=(), advisory=["GREECE"]).replace("NEAM EXAMPLE", "OTHER")
        await sent(r, other, event=first)
        await sent(r, END)
    assert r.received(GREECE.address)[-1].notes[0].startswith("ANOTHER ALERT STILL STANDS")
    assert last_sms(r).startswith("ANOTHER ALERT STILL STANDS") and "ENDED" not in last_sms(r)


@on_virtual_clock
async def test_an_end_that_is_tried_again_tells_of_an_alert_that_has_come_since(tmp_path):
    async with rig(tmp_path, [PHONE]) as r:
        r.script[PHONE.address] = [ACCEPT, REFUSE, ACCEPT]
        await sent(r, bulletin(1))
        end = await sent(r, END)
        await sent(r, bulletin(1, origin="1200"))
        await r.queue.transact(lambda txn: txn.retry(end, "ana"))
        await r.settle()
    assert last_sms(r).startswith("ANOTHER ALERT STILL STANDS: TSUNAMI MESSAGE NUMBER 002")


@on_virtual_clock
async def test_no_number_of_information_messages_hides_an_alert_that_stands(tmp_path):
    async with rig(tmp_path, [PHONE]) as r:
        await sent(r, bulletin(1, origin="1200"))
        for n in range(210):
            text = bulletin(1, watch=(), origin="1000") + f"NOTE {n}"
            await sent(r, text, channels=("sms",), new_event=True)
        await sent(r, bulletin(1))
        await sent(r, END)
    assert last_sms(r).startswith("ANOTHER ALERT STILL STANDS")


@on_virtual_clock
async def test_last_is_a_forwarded_fax_and_not_the_earthquake_before_it(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        first = await sent(r, bulletin(1))
        fax = await sent(r, "Pages follow.", source="relay fax", notice=Notice("A fax"))
        await sent(r, "An alarm.", source="alarm", notice=Notice("ALARM"))
        done = await r.queue.transact(lambda txn: acknowledge(txn, "last", "Greece", "ana"))
        assert (done["id"], await reaches(r, first)) == (fax, {"Greece": "reached"})
        with pytest.raises(InputError, match="notice"):
            await r.send(BACK, retracts="last")


HARBOURS = [Contact("fax", f"+1202555011{n}", "Greece", f"Harbour {n}") for n in range(3)]
FOREIGN = [Contact("email", f"d{n}@agency.example", "Italy", f"Harbour {n}") for n in range(4)]


@pytest.mark.parametrize(
    ("contacts", "stated", "unreached"),
    [
        (HARBOURS, None, {"Harbour 0", "Harbour 1"}),
        (HARBOURS + FOREIGN[:1], None, {"Harbour 0", "Harbour 1"}),
        (HARBOURS[1:] + FOREIGN[1:2], None, {"Harbour 1"}),
        (HARBOURS + FOREIGN, "institutions", {"Harbour 0 (Greece)", "Harbour 1 (Greece)"}),
        (HARBOURS, "countries", set()),
    ],
)
@on_virtual_clock
async def test_a_foreign_row_hides_no_unreached_institution(tmp_path, contacts, stated, unreached):
    async with rig(tmp_path, contacts, lines=3, centre={"recipients": stated}) as r:
        r.script = {each.address: [REFUSE] for each in HARBOURS[:2]}
        found = await reaches(r, await sent(r, bulletin(1)))
        await asyncio.sleep(600)
        given = {}, r.queue.setup, AlarmSettings(), r.now()
        alarms = (await r.journal.read(lambda tx: evaluate(tx, *given))).alarms.values()
    assert {name for name, reach in found.items() if reach == "unreached"} == unreached
    assert sum(each.kind == "unreached" for each in alarms) == len(unreached)


@on_virtual_clock
async def test_a_shared_address_gets_one_copy_that_counts_for_each_country(tmp_path):
    desks = [Contact("sms", PHONE.address, country, "Desk") for country in ("Monaco", "Greece")]
    async with rig(tmp_path, desks) as r:
        id = await sent(r, bulletin(1))
        assert len(r.received(PHONE.address)) == 1 and "Your level: WATCH" in last_sms(r)
        for who in ("Monaco", "Greece"):
            await r.queue.transact(lambda txn, who=who: acknowledge(txn, id, who, "ana"))
        await r.queue.transact(lambda t: undo(t, find_party(t.journal, id, "Greece"), "ana"))
        meant = {"Greece": "reached", "Monaco": "acknowledged"}
        shown = await r.journal.read(lambda tx: views.bulletin(tx, id))
        assert {each["name"]: each["reach"] for each in shown["recipients"]} == meant
        assert {row["country"]: row["reach"] for row in (await report(r, id))["countries"]} == meant
        assert await reaches(r, id) == meant
        both = await r.queue.transact(lambda txn: acknowledge(txn, id, PHONE.address, "ana"))
        assert both["institutions"] == ["Desk (Greece)", "Desk (Monaco)"]


@on_virtual_clock
async def test_a_report_does_not_call_one_who_has_acknowledged_not_reached(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        r.script[GREECE.address] = [REFUSE]
        id = await sent(r, bulletin(1))
        assert "Not reached" in render(await report(r, id), "html")
        await r.queue.transact(lambda txn: acknowledge(txn, id, "Greece", "ana"))
        page = render(await report(r, id), "html")
    assert "2 of 2" in page and "Not reached" not in page


@on_virtual_clock
async def test_a_receipt_loads_no_finished_message_and_a_long_night_keeps_none(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        r.down.add("gateway")  # so the event always has work left
        ids = [await r.send(bulletin(n), channels=("email",)) for n in range(1, 5)]
        waiting = await r.send(bulletin(5))
        await asyncio.sleep(10)
        italy = (await r.deliveries(ids[0]))[ITALY.address].id

        def receipts(txn):
            acknowledge(txn, ids[0], "Greece", "ana")
            txn.bounce(italy, "550 no such user")
            return set(txn.active.messages)

        assert await r.queue.transact(receipts) == {waiting}
        assert await reaches(r, waiting) == {"Greece": "acknowledged", "Italy": "reached"}
