"""Who is rung, in what order, and until when. The real dispatcher, on a virtual clock."""

import asyncio
from contextlib import closing
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relayd.bulletin.model import Level, Status
from relayd.channels.base import Route
from relayd.dispatch.active import ActiveQueue
from relayd.dispatch.assess import Asked, assess
from relayd.dispatch.recover import recover
from relayd.dispatch.submission import Notice
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.events.coasts import KnownPoint, PointTable
from relayd.journal import schema, store
from relayd.journal.records import State
from relayd.journal.tables import Writer
from relayd.journal.unsaved import NotingWriter
from relayd.receipts import acks
from relayd.relay import offer
from relayd.roster.model import Contact
from tests.harness import (
    ACCEPT,
    BUSY,
    REFUSE,
    ScriptedRoute,
    bulletin,
    email,
    exchanges,
    on_virtual_clock,
    phone,
    rig,
    run_virtual,
    seconds,
)

GREECE, GREECE_2, ITALY, SPAIN = (
    phone(*each) for each in (("Greece", 51), ("Greece", 52), ("Italy", 53), ("Spain", 54))
)
ROSTER = [GREECE, GREECE_2, ITALY, SPAIN, *(email(c, c) for c in ("Greece", "Italy", "Spain"))]
NO_ANSWER = BUSY, 30
END = bulletin(2, watch=(), ended=("GREECE",))
RETRACTION = "MESSAGE NUMBER 001 WAS SENT BY MISTAKE.\n"


def centre(folder, contacts=ROSTER, lines=(8,), **keys):
    return rig(folder, contacts, voice=exchanges(*lines, **keys))


def calls(r, *numbers):
    wanted = [each.address for each in numbers]
    return [c for c in r.calls if c.channel == "voice" and (c.address in wanted or not wanted)]


def told(r, number):
    return [(call.job.level, call.job.status) for call in calls(r, number)]


async def reach(r, id="last"):
    return {each["name"]: each["reach"] for each in (await r.event(id))["recipients"]}


async def ack(r, id, who):
    await r.queue.transact(lambda txn: acks.acknowledge(txn, id, who, "ana"))


async def undo(r, id, who):
    await r.queue.transact(lambda txn: acks.undo(txn, acks.find_party(txn.journal, id, who), "ana"))


async def rule(r, id, **levels):
    def work(txn):
        txn.add_assessment(assess(txn.journal, Asked(id, "ana", levels), txn.now).assessment)

    await r.queue.transact(work)


@on_virtual_clock
async def test_a_key_confirms_and_only_the_threatened_are_rung(tmp_path):
    async with centre(tmp_path) as r:
        id = await r.send(bulletin(watch=["GREECE"], advisory=["ITALY"]))
        await r.settle()
        assert r.dialled("voice") == [GREECE.address, ITALY.address]
        assert await reach(r) == {
            "Greece": "acknowledged",
            "Italy": "acknowledged",
            "Spain": "reached",
        }
        first, second = map((await r.deliveries(id)).get, (GREECE.address, GREECE_2.address))
        assert (first.ts2, first.acks[0].how) == (first.ts1, "key")
        assert (second.state, second.detail) == (State.SUPERSEDED, "Greece has acknowledged")


@on_virtual_clock
async def test_the_nearest_wave_is_first_and_keeps_its_place_for_its_other_number(tmp_path):
    points = [("GREECE", "1510", "WATCH"), ("ITALY", "1450", "ADVISORY")]
    async with centre(tmp_path, lines=[1]) as r:
        r.script = {GREECE.address: [NO_ANSWER], GREECE_2.address: [NO_ANSWER, ACCEPT]}
        await r.send(bulletin(watch=["GREECE", "SPAIN"], advisory=["ITALY"], points=points))
        await r.settle()
        order = [ITALY, GREECE, GREECE_2, SPAIN, GREECE, GREECE_2]
        assert r.dialled("voice") == [each.address for each in order]


@on_virtual_clock
async def test_numbers_ring_in_turn_until_the_rounds_are_over(tmp_path):
    async with centre(tmp_path, rounds=2, retry_delay=10) as r:
        r.script = dict.fromkeys((GREECE.address, GREECE_2.address), (NO_ANSWER,))
        await r.send(bulletin())
        await r.settle()
        assert [(c.address[-2:], round(c.started)) for c in calls(r)] == [
            *(("51", 0), ("52", 30), ("51", 60), ("52", 90))
        ]
        assert (await reach(r))["Greece"] == "unconfirmed"
        await r.send(bulletin(2))
        await r.settle()
        assert len(calls(r)) == 4


@on_virtual_clock
async def test_an_acknowledgement_hangs_up_and_its_undoing_rings_again(tmp_path):
    async with centre(tmp_path, rounds=1) as r:
        r.script[GREECE.address] = [NO_ANSWER, ACCEPT]
        id = await r.send(bulletin())
        await asyncio.sleep(5)
        await ack(r, id, "Greece")
        await r.settle()
        assert [round(call.ended) for call in calls(r)] == [5]
        await r.send(bulletin(2))
        await asyncio.sleep(100)
        await undo(r, id, "Greece")
        await r.settle()
        assert len(calls(r)) == 2 and (await reach(r))["Greece"] == "acknowledged"
        assert (await r.deliveries(id))[GREECE.address].possible_duplicate


@on_virtual_clock
async def test_an_undoing_that_was_recorded_while_the_journal_was_locked_rings_again(tmp_path):
    async with centre(tmp_path, rounds=1) as r:
        r.script[GREECE.address] = [NO_ANSWER, ACCEPT]
        id = await r.send(bulletin())
        await asyncio.sleep(5)
        await ack(r, id, "Greece")
        await r.settle()

        def undo_in_memory(tx):  # as a command does, which leaves these rows in a file
            with closing(store.open_in_memory()) as sql, sql.begin():
                store.copy_all(tx, Writer(sql))
                now, noting = r.now(), NotingWriter(sql)
                txn = QueueTransaction(
                    r.queue.journal, noting, ActiveQueue(), now, r.queue.setup, False, False
                )
                acks.undo(txn, acks.find_party(noting, id, "Greece"), "ana")
                noting.save([after for _, _, after in txn.active.changes()])
                return {table: Writer(sql).rows(table.select()) for table in schema.SHARED}

        rows = await r.queue.journal.read(undo_in_memory)
        # An engine's first transaction is also a turn of its dispatcher.
        await r.queue.transact(lambda txn: (recover(txn, [rows]), txn.stop_calls()))
        await r.settle()
        assert len(calls(r)) == 2 and (await reach(r))["Greece"] == "acknowledged"


@on_virtual_clock
async def test_an_acknowledgement_and_its_undoing_both_stay_on_the_record(tmp_path):
    async with centre(tmp_path, after=60) as r:
        id = await r.send(bulletin())
        await ack(r, id, "Greece")
        await undo(r, id, "Greece")
        audit = await r.queue.journal.read(lambda tx: tx.audit(bulletin=id))
    assert {"ack", "ack_undone"} <= {each.kind for each in audit if each.actor}


@on_virtual_clock
async def test_the_calls_wait_for_an_acknowledgement_first_if_the_centre_wants(tmp_path):
    async with centre(tmp_path, after=60) as r:
        id = await r.send(bulletin(watch=["GREECE", "ITALY"]))
        await asyncio.sleep(30)
        mail = (await r.deliveries(id))["Greece@agency.example"]
        await r.queue.transact(lambda txn: txn.acknowledge(mail.id, txn.now, how="link"))
        await r.settle()
        assert [(call.address, round(call.started)) for call in calls(r)] == [(ITALY.address, 60)]


@on_virtual_clock
async def test_an_update_rings_nobody_and_a_raised_level_rings_again(tmp_path):
    async with centre(tmp_path) as r:
        for number, level in enumerate(["advisory", "advisory", "watch", "advisory", "watch"], 1):
            await r.send(bulletin(number, **{"watch": (), level: ["GREECE"]}))
            await r.settle()
        assert [call.job.level for call in calls(r)] == ["advisory", "watch", "watch"]


@on_virtual_clock
async def test_calls_that_go_on_after_an_update_say_the_level_of_now(tmp_path):
    async with centre(tmp_path, [ITALY, email("Italy", "it")]) as r:
        r.script[ITALY.address] = [NO_ANSWER, ACCEPT]
        await r.send(bulletin(watch=["ITALY"]))
        await asyncio.sleep(40)
        await r.send(bulletin(2, watch=(), advisory=["ITALY"]))
        await r.settle()
        assert [call.job.level for call in calls(r)] == [Level.WATCH, Level.ADVISORY]
        assert await reach(r) == {"Italy": "acknowledged"}


@on_virtual_clock
async def test_a_raised_level_does_not_wait_for_the_call_that_says_less(tmp_path):
    async with centre(tmp_path) as r:
        r.script[ITALY.address] = [NO_ANSWER, ACCEPT]
        await r.send(bulletin(watch=(), advisory=["ITALY"]))
        await asyncio.sleep(10)
        await r.send(bulletin(2, watch=["ITALY"]))
        await r.settle()
        assert [(c.job.level, round(c.started)) for c in calls(r)] == [
            ("advisory", 0),
            ("watch", 10),
        ]


@on_virtual_clock
async def test_only_those_who_were_rung_are_told_of_the_end_and_only_once(tmp_path):
    countries = ["GREECE", "ITALY", "SPAIN"]
    async with centre(tmp_path, lines=[1]) as r:
        r.script[ITALY.address] = [NO_ANSWER, ACCEPT]
        await r.send(bulletin(watch=countries))
        await asyncio.sleep(30)  # Greece has confirmed, Italy is ringing, and Spain waits
        for number in (2, 3):
            await r.send(bulletin(number, watch=(), ended=countries))
            await r.settle()
        both = [(Level.WATCH, Status.IN_EFFECT), (Level.WATCH, Status.ENDED)]
        assert (told(r, GREECE), told(r, ITALY), told(r, SPAIN)) == (both, both, [])


@on_virtual_clock
async def test_an_end_that_goes_by_email_alone_still_stops_the_calls(tmp_path):
    async with centre(tmp_path) as r:
        r.script[GREECE.address] = [NO_ANSWER]
        await r.send(bulletin())
        await asyncio.sleep(10)
        await r.send(END, channels=("email",))
        await r.settle()
        assert [round(call.ended) for call in calls(r)] == [10]


@on_virtual_clock
async def test_an_officers_end_stops_the_calls_and_a_higher_level_does_not(tmp_path):
    async with centre(tmp_path) as r:
        r.script = {each.address: [NO_ANSWER, ACCEPT] for each in (ITALY, SPAIN)}
        id = await r.send(bulletin(watch=(), advisory=["ITALY", "SPAIN"]))
        await asyncio.sleep(40)
        await rule(r, id, Italy="watch", Spain="end")
        await r.settle()
        assert [call.job.level for call in calls(r, ITALY)] == ["advisory", "watch"]
        assert (len(calls(r, SPAIN)), (await reach(r))["Italy"]) == (1, "acknowledged")


@on_virtual_clock
async def test_a_retraction_rings_those_who_had_confirmed_the_mistake(tmp_path):
    async with centre(tmp_path) as r:
        await r.send(bulletin(watch=(), advisory=["GREECE", "ITALY"]))
        await r.settle()
        mistake = await r.send(bulletin(2, watch=["GREECE"], advisory=["ITALY"]))
        await r.settle()
        await r.send(RETRACTION, retracts=mistake)
        await r.settle()
        assert [(call.message.label, call.job.level) for call in calls(r, GREECE)] == [
            *(("", "advisory"), ("", "watch"), ("RETRACTION", "advisory"))
        ]
        assert len(calls(r, ITALY)) == 1


@on_virtual_clock
async def test_to_retract_an_end_rings_even_those_whom_the_end_did_not(tmp_path):
    async with centre(tmp_path, after=60) as r:
        await ack(r, await r.send(bulletin()), "Greece")
        end = await r.send(END)
        await r.settle()
        assert calls(r) == []
        await r.send(RETRACTION, retracts=end)
        await r.settle()
        assert told(r, GREECE) == [(Level.WATCH, Status.IN_EFFECT)]


@on_virtual_clock
async def test_two_earthquakes_are_confirmed_and_ended_apart(tmp_path):
    async with centre(tmp_path, [ITALY, email("Italy", "it")], rounds=5) as r:
        r.script[ITALY.address] = [ACCEPT, NO_ANSWER, ACCEPT]
        first = await r.send(bulletin(watch=["ITALY"]))
        second = await r.send(bulletin(watch=["ITALY"], origin="1300"))
        await asyncio.sleep(55)
        assert [await reach(r, id) for id in (first, second)] == [
            *({"Italy": "acknowledged"}, {"Italy": "unconfirmed"})
        ]
        await r.send(bulletin(2, watch=(), ended=["ITALY"]))
        await r.settle()
        end, last = calls(r)[2:]
        assert (end.job.status, end.message.alerts.standing) == (Status.ENDED, ("ITALY",))
        assert (last.message.id, last.job.level) == (second, Level.WATCH)


@pytest.mark.parametrize("kind", ["EXERCISE", "COMMUNICATION TEST"])
@pytest.mark.parametrize(
    ("options", "rings"),
    [
        ({}, False),
        ({"ring": True}, True),
        ({"channels": ("Voice",)}, True),
        ({"channels": ("email", "voice"), "ring": False}, False),
    ],
)
@on_virtual_clock
async def test_a_drill_rings_only_when_that_is_asked_for(tmp_path, kind, options, rings):
    async with centre(tmp_path) as r:
        await r.send(bulletin(kind=kind), **options)
        await r.settle()
        everyone = [GREECE.address, ITALY.address, SPAIN.address]
        assert r.dialled("voice") == (everyone[: 1 if kind == "EXERCISE" else 3] if rings else [])


@on_virtual_clock
async def test_a_real_alert_takes_the_line_of_a_drill(tmp_path):
    async with centre(tmp_path, lines=[1]) as r:
        await r.send(bulletin(kind="EXERCISE", watch=["SPAIN"]), ring=True)
        await asyncio.sleep(3)
        await r.send(bulletin(watch=["ITALY"]))
        await r.settle()
        assert round(calls(r, ITALY)[0].started) == 3


@on_virtual_clock
async def test_a_text_that_cannot_be_read_rings_everyone_once_and_tells_no_level(tmp_path):
    async with centre(tmp_path) as r:
        id = await r.send("Evacuate the harbours at once.\n")
        await r.settle()
        await r.send("More follows.\n", event=id)
        await r.settle()
        assert [(c.address, c.job.level) for c in calls(r)] == [
            (each.address, None) for each in (GREECE, ITALY, SPAIN)
        ]


@on_virtual_clock
async def test_once_an_officer_has_read_such_a_text_only_its_coasts_are_rung(tmp_path):
    async with centre(tmp_path) as r:
        r.script = {each.address: [NO_ANSWER, ACCEPT] for each in (ITALY, SPAIN)}
        id = await r.send("Evacuate the harbours at once.\n")
        await asyncio.sleep(40)
        await rule(r, id, Italy="watch")
        await r.settle()
        assert [call.job.level for call in calls(r, ITALY, SPAIN)] == [None, None, "watch"]
        assert (await reach(r))["Italy"] == "acknowledged"


@on_virtual_clock
async def test_information_and_announcements_ring_nobody(tmp_path):
    async with centre(tmp_path) as r:
        await r.send(bulletin(watch=()), ring=True)
        await r.send("A test follows.", notice=Notice("Test"), channels=("email",))
        await r.settle()
        assert calls(r) == []
        with pytest.raises(InputError, match="nobody to send to: relayd rings only the"):
            await r.send(bulletin(watch=(), origin="1100"), channels=("voice",))


@on_virtual_clock
async def test_one_number_for_two_coasts_hears_of_both_and_rings_while_either_needs_it(tmp_path):
    malta = phone("Malta", 53)
    async with centre(tmp_path, [ITALY, malta, email("Italy", "it"), email("Malta", "mt")]) as r:
        r.script[ITALY.address] = [NO_ANSWER, ACCEPT]
        id = await r.send(bulletin(watch=["MALTA"], advisory=["ITALY"]))
        await asyncio.sleep(40)
        await ack(r, id, "mt@agency.example")
        await r.settle()
        job = calls(r)[1].job
        assert [(to.recipient, to.level) for to in (job, *job.shared)] == [
            *(("Malta", "watch"), ("Italy", "advisory"))
        ]
        assert set((await reach(r)).values()) == {"acknowledged"}


@on_virtual_clock
async def test_a_wrong_number_is_not_rung_again_and_a_dead_exchange_costs_no_round(tmp_path):
    async with centre(tmp_path, lines=[2, 2], rounds=1) as r:
        r.script[GREECE.address] = [(REFUSE, 1)]
        await asyncio.sleep(1)
        r.down.add("pbx 1")
        await r.send(bulletin())
        await r.settle()
        assert [(c.address[-2:], c.route) for c in calls(r)] == [("51", "pbx 2"), ("52", "pbx 2")]
        assert seconds() < 25


@on_virtual_clock
async def test_a_restart_keeps_the_rounds_and_what_was_confirmed(tmp_path):
    async with centre(tmp_path, rounds=2) as r:
        r.script[ITALY.address] = [NO_ANSWER]
        await r.send(bulletin(watch=["GREECE", "ITALY"]))
        await asyncio.sleep(35)
        await r.crash()
        r.start()
        await asyncio.sleep(1)
        await r.settle()
        assert (len(calls(r, GREECE, GREECE_2)), len(calls(r, ITALY))) == (1, 2)


MAYOR = [
    Contact("voice", "+12025550161", "Greece", "Mayor of Kos"),
    Contact("email", "port@rhodes.example", "Greece", "Port of Rhodes"),
    Contact("voice", "+12025550162", "Greece", "Port of Rhodes"),
]


@on_virtual_clock
async def test_without_an_exchange_one_who_has_only_a_telephone_is_on_the_record(tmp_path):
    async with rig(tmp_path, MAYOR) as r:
        id = await r.send(bulletin())
        await r.settle()
        (call,) = (each for each in (await r.deliveries(id)).values() if each.channel == "voice")
        assert (call.recipient, call.state) == ("Mayor of Kos", State.FAILED)
        assert "ring it yourself" in (await r.entry(id)).warnings[0]
        assert await reach(r) == {"Mayor of Kos": "unreached", "Port of Rhodes": "reached"}


@on_virtual_clock
async def test_one_who_has_only_a_telephone_follows_the_audience_of_an_update(tmp_path):
    async with centre(tmp_path, MAYOR) as r:
        await r.send(bulletin())
        await r.settle()
        update = await r.send(bulletin(2))
        await r.send(END, correct=update, contacts=(MAYOR[1],))
        await r.settle()
        assert told(r, MAYOR[0])[1:] == [(Level.WATCH, Status.ENDED)]


@on_virtual_clock
async def test_one_who_has_only_heard_of_the_lower_level_is_rung_when_it_rises_again(tmp_path):
    async with centre(tmp_path, MAYOR) as r:
        r.script[MAYOR[0].address] = [NO_ANSWER, ACCEPT]
        await r.send(bulletin())
        await asyncio.sleep(40)
        await r.send(bulletin(2, watch=(), advisory=["GREECE"]))
        await r.settle()
        await r.send(bulletin(3))
        await r.settle()
        assert [call.job.level for call in calls(r, MAYOR[0])] == ["watch", "advisory", "watch"]


@on_virtual_clock
async def test_an_update_does_not_ring_one_who_has_acknowledged_the_end(tmp_path):
    async with centre(tmp_path, [GREECE, email("Greece", "gr")]) as r:
        await r.send(bulletin(1, watch=("GREECE", "ITALY")))
        await r.settle()
        r.script[GREECE.address] = [NO_ANSWER]
        end = await r.send(bulletin(2, watch=("ITALY",), ended=("GREECE",)))
        await asyncio.sleep(5)
        await ack(r, end, "Greece")
        await r.settle()
        before = len(calls(r))
        await r.send(bulletin(3, watch=("ITALY",)))
        await r.settle()
        assert len(calls(r)) == before


@on_virtual_clock
async def test_a_restart_hangs_up_a_call_that_is_needless_too(tmp_path, monkeypatch):
    hung_up = []

    async def resume(self, job):
        await asyncio.sleep(0.1)  # the DELETE of Exchange.resume
        hung_up.append(job.attempt)
        return await Route.resume(self, job)

    monkeypatch.setattr(ScriptedRoute, "resume", resume)
    async with centre(tmp_path, [GREECE, email("Greece", "gr")]) as r:
        id = await r.send(bulletin(1))
        await asyncio.sleep(5)
        await r.crash()
        r.start()
        await ack(r, id, "Greece")
        await r.settle()
        assert hung_up


@pytest.mark.parametrize("change", ["wave", "lowered", "assessed"])
@on_virtual_clock
async def test_a_call_whose_words_are_out_of_date_is_made_again_at_once(tmp_path, change):
    def advisory(number, time):
        return bulletin(number, watch=(), advisory=["ITALY"], points=[("ITALY", time, "ADVISORY")])

    async with centre(tmp_path, rounds=1) as r:
        id = await r.send(bulletin(watch=["ITALY"]) if change == "lowered" else advisory(1, "1530"))
        await asyncio.sleep(10)
        await (rule(r, id, Italy="watch") if change == "assessed" else r.send(advisory(2, "1450")))
        await r.settle()
        old, new = calls(r)
        assert (round(old.ended), round(new.started), new.verdict) == (10, 10, ACCEPT)
        said = ("watch", 30) if change == "assessed" else ("advisory", 50)
        assert (new.job.level, new.job.arrival.minute) == said
        assert (await reach(r))["Italy"] == "acknowledged"
        confirmed = await r.queue.journal.read(lambda tx: tx.delivery(new.job.delivery))
        assert confirmed.possible_duplicate == (new.job.delivery == old.job.delivery)


@on_virtual_clock
async def test_an_update_names_those_who_were_rung_in_vain_and_its_retry_rings_them(tmp_path):
    async with centre(tmp_path, MAYOR, rounds=1) as r:
        r.script[MAYOR[0].address] = [NO_ANSWER, ACCEPT]
        await r.send(bulletin())
        await r.settle()
        update = await r.send(bulletin(2))
        assert "does not ring them again: Mayor of Kos." in (await r.entry(update)).warnings[0]
        assert await r.queue.transact(lambda txn: txn.retry(update, "ana")) == 1
        await r.settle()
        assert set((await reach(r)).values()) == {"acknowledged"}


@pytest.mark.parametrize(("country", "count"), [("GREECE", 1), ("ITALY", 0)])
@on_virtual_clock
async def test_a_roster_without_countries_is_rung_for_an_alert_at_home(tmp_path, country, count):
    roster = [phone("", 51, "Mayor"), Contact("email", "port@rhodes.example", "", "Port")]
    async with rig(tmp_path, roster, voice=exchanges(8), centre={"region": "GR"}) as r:
        await r.send(bulletin(watch=[country]))
        await r.settle()
        assert [call.job.level for call in calls(r)] == [None] * count


@on_virtual_clock
async def test_a_coast_that_a_rule_warns_as_a_neighbour_is_rung_without_a_level(tmp_path):
    places = {"HARBOUR": (36.0, 25.0), "NEAR": (36.3, 25.0), "FAR": (39.0, 25.0)}
    table = PointTable(tuple(KnownPoint("Greece", *each) for each in places.items()))
    roster = [phone("Greece", 51 + n, name, points=(name,)) for n, name in enumerate(places)]
    folders = [{"name": "in", "path": tmp_path / "in", "headings": ["WEME40 YYYY"]}]
    relay = {"folders": folders, "rules": [{"own_coast": True, "neighbours_km": 50}]}
    async with rig(tmp_path, roster, points=table, voice=exchanges(8), relay=relay) as r:
        await r.send(bulletin(points=[("GREECE", "1500", "WATCH")]), relayed=True)
        await r.settle()
        assert {c.job.recipient: c.job.level for c in calls(r)} == {
            "HARBOUR": "watch",
            "NEAR": None,
        }


@on_virtual_clock
async def test_a_neighbour_that_waits_for_a_line_is_rung_for_an_officers_level_and_end(tmp_path):
    places = {"HARBOUR": (36.0, 25.0), "NEAR": (36.3, 25.0)}
    table = PointTable(tuple(KnownPoint("Greece", *each) for each in places.items()))
    roster = [phone("Greece", 51 + n, name, points=(name,)) for n, name in enumerate(places)]
    folders = [{"name": "in", "path": tmp_path / "in", "headings": ["WEME40 YYYY"]}]
    relay = {"folders": folders, "rules": [{"own_coast": True, "neighbours_km": 50}]}
    async with rig(tmp_path, roster, points=table, voice=exchanges(1), relay=relay) as r:
        id = await r.send("A text of no known form", relayed=True, levels={"Harbour": "watch"})
        await r.settle()
        assert [c.job.recipient for c in calls(r)] == ["HARBOUR", "NEAR"]
        await r.send("Another text", relayed=True, event=id, levels={"all": "end"})
        await r.settle()
        assert sorted(c.job.recipient for c in calls(r)[2:]) == ["HARBOUR", "NEAR"]


@on_virtual_clock
async def test_after_an_officers_end_the_offer_rings_those_who_had_confirmed(tmp_path):
    async with centre(tmp_path) as r:
        id = await r.send(bulletin())
        await r.settle()
        await rule(r, id, all="cancel")
        asked, setup = Asked(id, "ana"), r.queue.setup
        await r.queue.transact(lambda txn: offer.send(txn, setup, asked, "cli", True, False))
        await r.settle()
        assert told(r, GREECE)[1:] == [(Level.WATCH, Status.CANCELLED)]


STEPS = st.lists(
    st.tuples(
        st.sampled_from(["watch", "advisory", "ended", "ack", "undo", "crash"]),
        st.sampled_from([0.5, 12, 45, 400]),
    ),
    max_size=7,
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(STEPS, st.lists(st.sampled_from([ACCEPT, NO_ANSWER]), min_size=1, max_size=4))
def test_every_call_says_what_holds_and_a_recipient_has_one_at_a_time(
    tmp_path_factory, steps, answers
):
    async def night():
        async with centre(tmp_path_factory.mktemp("night")) as r:
            r.script = dict.fromkeys((GREECE.address, GREECE_2.address), answers)
            id, holds = await r.send(bulletin()), [(0, "watch")]
            for number, (step, pause) in enumerate(steps, 2):
                await asyncio.sleep(pause)
                if step == "crash":
                    await r.crash()
                    r.start()
                elif step == "ack":
                    await ack(r, id, "Greece")
                elif step == "undo":
                    await asyncio.gather(undo(r, id, "Greece"), return_exceptions=True)
                else:
                    id = await r.send(bulletin(number, **{"watch": (), step: ["GREECE"]}))
                    holds.append((seconds(), step))
            await asyncio.sleep(1)
            await r.settle()
            return calls(r), holds, (await reach(r))["Greece"]

    made, holds, reached = run_virtual(night())
    for call, after in pairwise(made):
        assert call.ended <= after.started
    for call in made:
        said = "ended" if call.job.status is Status.ENDED else call.job.level
        assert said == [state for since, state in holds if since <= call.started][-1]
    if holds[-1][1] != "ended" and NO_ANSWER not in answers:
        assert reached == "acknowledged"
