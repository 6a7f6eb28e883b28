"""Headings, repeats and refusals."""

import asyncio
from datetime import timedelta

import pytest

from relayd.dispatch.accept import prepare as draft
from relayd.dispatch.submission import Submission
from relayd.errors import InputError
from tests.harness import (
    ACCEPT,
    EPOCH,
    GATEWAY,
    REFUSE,
    bulletin,
    email,
    fax,
    on_virtual_clock,
    rig,
)

MAIL = email("Greece", "duty", groups=frozenset({"focal"}))
OTHER = email("Italy", "sala")


async def heading(r, text, **options):
    return (await r.entry(await r.send(text, **options))).heading


@on_virtual_clock
async def test_alerts_and_tests_take_the_alert_heading_and_information_its_own(tmp_path):
    async with rig(tmp_path) as r:
        assert await heading(r, bulletin(1)) == "WEME40 XXXX 101425"
        assert await heading(r, bulletin(2, watch=())) == "WEME42 XXXX 101426"
        test = bulletin(3, watch=(), kind="COMMUNICATION TEST")
        assert await heading(r, test) == "WEME40 XXXX 101427"
        assert await heading(r, "LEAVE THE BEACH") == "WEME40 XXXX 101430"
        assert await heading(r, "WENT40 YYYY 101401\nLEAVE") == "WENT40 YYYY 101401"


@on_virtual_clock
async def test_a_heading_goes_out_bare_once_and_the_series_survive_a_restart(tmp_path):
    async with rig(tmp_path) as r:
        first = await r.send(bulletin())
        assert await heading(r, bulletin(origin="1300")) == "WEME40 XXXX 101425 RRA"
        assert await heading(r, bulletin(7), correct=first) == "WEME40 XXXX 101425 CCA"
        await r.crash()
        r.start()
        assert await heading(r, bulletin(), again=True) == "WEME40 XXXX 101425 RRB"
        assert await heading(r, bulletin(7), correct="last") == "WEME40 XXXX 101425 CCA"  # a repeat
        assert await heading(r, bulletin(6), correct="last") == "WEME40 XXXX 101425 CCB"
        assert await heading(r, bulletin(8), amend=first) == "WEME40 XXXX 101425 AAA"
        series = [(await heading(r, bulletin(9 + n), amend=first))[-3:] for n in range(25)]
    assert series[-4:] == ["AAW", "AAX", "AAX", "AAX"]


@on_virtual_clock
async def test_a_send_that_left_out_the_gts_does_not_use_up_the_heading(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        await r.send(bulletin(), channels=("email",))
        assert await heading(r, bulletin(), channels=("GTS",)) == "WEME40 XXXX 101425"


@on_virtual_clock
async def test_a_carried_heading_is_reused_only_by_a_relay(tmp_path):
    async with rig(tmp_path) as r:
        await r.send("WENT40 YYYY 101401\nONE")
        assert await heading(r, "WENT40 YYYY 101401\nTWO", relayed=True) == "WENT40 YYYY 101401"
        assert await heading(r, "WENT40 YYYY 101401\nTHREE") == "WENT40 YYYY 101401 RRA"


@on_virtual_clock
async def test_the_same_text_is_sent_once_in_three_hours_unless_more_is_asked(tmp_path):
    async with rig(tmp_path, [MAIL, OTHER]) as r:
        first = await r.send(bulletin())
        assert await r.send(bulletin().replace("\n", "\r\n")) == first
        await r.settle()
        assert len(r.received(MAIL.address)) == 1
        assert await r.send(bulletin(), groups=("Focal",)) != first
        await r.settle()
        assert [len(r.received(c.address)) for c in (MAIL, OTHER)] == [2, 1]
        await r.crash()
        await asyncio.sleep(3 * 3600 - 60)
        r.start()
        assert await r.send(bulletin()) == first
        await asyncio.sleep(120)
        assert await r.send(bulletin()) != first


@on_virtual_clock
async def test_a_key_sends_once_even_with_again_and_is_not_for_another_text(tmp_path):
    async with rig(tmp_path) as r:
        ids = await asyncio.gather(*(r.send(bulletin(), key="k", again=True) for _ in range(3)))
        assert len(set(ids)) == 1
        with pytest.raises(InputError, match="was used for another text"):
            await r.send(bulletin(2), key="k")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (" \n", {}, "empty"),
        (bulletin(), {"groups": ("focl",)}, "nearest: focal"),
        (bulletin(), {"channels": ("telex",)}, "not in the config"),
        (bulletin(), {"channels": ("fax",)}, "nobody to send to"),
        (bulletin(), {"correct": "nothing"}, "no bulletin 'nothing'"),
        (bulletin(), {"correct": "a", "amend": "a"}, "not both"),
        (bulletin(), {"ts0": EPOCH + timedelta(hours=2)}, "in the future"),
    ],
    ids=range(7),
)
@on_virtual_clock
async def test_bad_input_names_the_cure_and_sends_nothing(tmp_path, text, options, words):
    async with rig(tmp_path, [MAIL]) as r:
        with pytest.raises(InputError, match=words):
            await r.send(text, **options)
        await r.settle()
        assert await r.journal.read(lambda tx: tx.entries()) == r.calls == []


@on_virtual_clock
async def test_a_message_that_is_based_on_a_stale_revision_sends_nothing(tmp_path):
    async with rig(tmp_path, [fax("Greece", 11)]) as r:
        await r.send(bulletin(1))
        seen = (await r.event())["revision"]
        await r.send(bulletin(2))
        with pytest.raises(InputError, match="has moved on"):
            await r.send(bulletin(3, watch=(), ended=["GREECE"]), based_on=seen)
        await r.settle()
    assert max(call.message.bulletin.number for call in r.calls) == 2


@on_virtual_clock
async def test_a_fault_in_the_parser_holds_up_no_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "parse", lambda raw, now: 1 / 0)
    async with rig(tmp_path) as r:
        id = await r.send("LEAVE THE CÔTE\r\nNOW")
        await r.settle()
        assert (await r.entry(id)).raw == "LEAVE THE CÔTE\r\nNOW".encode()
    assert [m.bulletin.ascii for m in r.received(GATEWAY)] == ["LEAVE THE COTE\nNOW"]


@on_virtual_clock
async def test_ts1_is_never_before_a_ts0_from_a_faster_clock(tmp_path):
    async with rig(tmp_path) as r:
        ts0 = EPOCH + timedelta(minutes=2)
        id = await r.send(bulletin(), ts0=ts0)
        await r.settle()
        (delivery,) = (await r.deliveries(id)).values()
        assert delivery.ts1 == ts0 and "TS1 is set to TS0" in delivery.detail
        assert delivery.attempts[0].ended < ts0


@on_virtual_clock
async def test_a_named_encoding_holds_after_a_restart_and_for_a_retry(tmp_path):
    text = "TSUNAMI WATCH FOR ŁÓDŹ AND GDAŃSK\n"  # in a code page that is never guessed
    async with rig(tmp_path, [MAIL]) as r:
        r.script[MAIL.address] = [REFUSE, ACCEPT]
        entry = (await r.queue.accept(Submission(text.encode("cp1250"), encoding="CP1250"))).entry
        await r.settle()
        await r.crash()
        r.start()
        await r.queue.transact(lambda txn: txn.retry(entry.id, "maria"))
        await r.settle()
        assert [each.bulletin.text for each in r.received(MAIL.address)] == [text]
        assert not any("--encoding" in each for each in entry.warnings)
        with pytest.raises(InputError, match="'greek-ish' is not a text encoding"):
            await r.send(text, encoding="greek-ish")
