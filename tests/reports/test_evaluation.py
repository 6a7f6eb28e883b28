import asyncio
import csv
from datetime import timedelta
from unittest.mock import patch

import pytest

from relayd.bulletin.model import Mode
from relayd.dispatch.submission import Notice
from relayd.errors import InputError, NotFoundError
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.store import reading
from relayd.receipts.acks import acknowledge
from relayd.reports.evaluation import render
from relayd.reports.evidence import one_message
from relayd.reports.failing import failing
from relayd.reports.page import failing_page
from relayd.reports.spreadsheet import failing_csv
from relayd.reports.wording import span
from tests.harness import ACCEPT, BUSY, DOWN, EPOCH, bulletin, email, fax, on_virtual_clock, rig
from tests.reports.runs import TEST, answer, record, report_of

GREECE, ITALY, MALTA = fax("Greece", 1), fax("Italy", 2), fax("Malta", 3)


def problems(report):
    return [(p["kind"], p["subject"]) for p in report["problems"] if p["kind"] != "clock"]


def form(report, annex):
    (found,) = (each for each in report["questionnaires"] if each["annex"] == annex)
    return {item["question"]: item["answer"] for item in found["answers"]}


@on_virtual_clock
async def test_one_answers_at_once_one_at_the_second_call_and_one_never(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY, MALTA, email("Italy", "it")], lines=3) as r:
        r.script = {ITALY.address: [(BUSY, 10), ACCEPT], MALTA.address: [(BUSY, 10)]}
        await r.send(bulletin(), ts0=EPOCH - timedelta(seconds=30))
        await r.settle()
    report = report_of(tmp_path)

    figures = {"recipients": 3, "delivered": 2, "min_s": 70, "max_s": 100, "median_s": 85}
    assert {key: report["channels"]["fax"][key] for key in figures} == pytest.approx(
        figures, abs=0.01
    )
    by_attempt = [(a["calls"], a["delivered"]) for a in report["fax"]["by_attempt"]]
    assert (by_attempt, report["fax"]["not_delivered"]) == ([(3, 1), (2, 1), (1, 0)], 1)
    first = [(c["country"], c["channel"]) for c in report["countries"]]
    assert first == [("Greece", "fax"), ("Italy", "email"), ("Malta", None)]
    assert problems(report) == [
        ("not_reached", "Malta"),
        ("dead_number", "NWC (Malta), +12025550103"),
    ]
    assert (report["story"][0]["stamp"], report["story"][-1]["stamp"]) == ("TS0", "TSE")
    assert report["tse"].startswith("2030-03-10T14:31:10")
    assert (
        form(report, "V")["Fax delivered (TS1F)"]
        == "14:30:40 UTC, the last at 14:31:10 UTC; 2 of 3 delivered."
    )
    assert form(report, "V")["Contact from the media"] is None


@on_virtual_clock
async def test_a_dead_modem_is_a_fault_of_the_route_and_no_attempt_at_the_number(tmp_path):
    async with rig(tmp_path, [GREECE], lines=2) as r:
        r.script[GREECE.address] = [(DOWN, 1), ACCEPT]
        await r.send(bulletin())
        await r.settle()
    report = report_of(tmp_path)
    assert [a["delivered"] for a in report["fax"]["by_attempt"]] == [1, 0, 0]
    assert problems(report) == [("route", "line 1")]


@on_virtual_clock
async def test_a_report_during_the_sending_has_no_tse_and_says_so(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        await r.send(bulletin(), channels=("fax",))
        await asyncio.sleep(5)
        report = report_of(tmp_path)
    assert (report["tse"], report["channels"]["fax"]["median_s"]) == (None, None)
    assert (report["fax"]["open"], report["fax"]["not_delivered"]) == (2, 0)
    assert "The sending has not ended" in render(report, "html")


@on_virtual_clock
async def test_a_fax_without_error_correction_is_delivered_but_unverified(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        r.outcomes[ITALY.address] = {"verified": False}
        await r.send(bulletin())
        await r.settle()
    report = report_of(tmp_path)
    assert report["channels"]["fax"]["delivered"] == 2
    assert problems(report) == [("unverified", "NWC (Italy), +12025550102")]
    assert "Faxes that may have arrived damaged" in render(report, "html")
    rows = csv.DictReader(render(report, "csv").splitlines())
    assert [row["country"] for row in rows if row["unverified"] == "yes"] == ["Italy"]


@on_virtual_clock
async def test_a_bounce_undoes_a_delivery_and_only_people_acknowledge(tmp_path):
    contacts = [email("Greece", "gr"), email("Italy", "it"), email("Malta", "mt")]
    async with rig(tmp_path, contacts) as r:
        id = await r.send(bulletin())
        await r.settle()
        greece, italy, malta = map((await r.deliveries(id)).get, (c.address for c in contacts))
        await r.queue.transact(lambda txn: txn.bounce(malta.id, "550 no such user"))
        for to, kind in ((greece, "auto_reply"), (italy, "reply"), (italy, "reply")):
            await asyncio.sleep(100)
            data = {"type": kind, "from": to.address, "detail": "Got it"}
            await record(r, "receipt", bulletin=id, delivery=to.id, data=data)
        read_at = EPOCH + timedelta(seconds=250)
        await r.queue.transact(lambda txn: acknowledge(txn, id, "Greece", "ana", read_at))
    report = report_of(tmp_path)
    acks = [(a["country"], a["how"], a["at"][11:19]) for a in report["acknowledgements"]]
    assert acks == [("Italy", "reply", "14:33:20"), ("Greece", "operator", "14:34:10")]
    assert report["channels"]["email"]["delivered"] == 2
    assert [kind for kind, _ in problems(report)] == ["not_reached", "bounce"]


@on_virtual_clock
async def test_an_events_report_has_its_states_over_time_and_the_shares_of_cte2(tmp_path):
    contacts = [GREECE, ITALY, MALTA, email("Malta", "mt")]
    async with rig(tmp_path, contacts, lines=3) as r:
        r.script[ITALY.address], r.script[MALTA.address] = [(ACCEPT, 200)], [BUSY]
        first = await r.send(bulletin(1, advisory=["MALTA"]))
        await r.settle()
        await r.queue.transact(lambda txn: acknowledge(txn, first, "Greece", "ana"))
        await answer(r, "country,fax ts1\nItaly,14:33:30\n", first)
        second = await r.send(bulletin(2, watch=["GREECE", "MALTA"], origin="1421"))
        await r.send(bulletin(3, watch=[], ended=["GREECE", "MALTA"], origin="1421"))
        await r.settle()
    report = report_of(tmp_path, "last", "event")
    states = {
        place["country"]: [(each["level"], each["state"]) for each in place["changes"]]
        for place in report["event"]["history"]
    }
    watch, ended = ("watch", "in_effect"), ("watch", "ended")
    assert states == {"GREECE": [watch, ended], "MALTA": [("advisory", "in_effect"), watch, ended]}
    assert report["event"]["widest"] == second
    shares = report["messages"][0]["shares"]
    assert (shares["recipients"], shares["responded"]) == (3, 2)
    assert shares["first_copies"] == {
        "recipients": 3,
        "within_2_min": 2,
        "within_5_min": 3,
        "by_channel": {"fax": 2, "email": 1},
    }
    assert list(shares["first_copies_received"].values()) == [1, 0, 1, {"fax": 1}]
    assert [row["reach"] for row in report["countries"][:3]] == [
        "acknowledged",
        "reached",
        "unconfirmed",
    ]
    page = render(report, "html")
    assert 'class="map"' in page and "watch ended" in page and "Response rate: 67%" in page


@on_virtual_clock
async def test_an_event_and_a_series_measure_each_message_from_its_own_ts0(tmp_path):
    async with rig(tmp_path, [GREECE, email("Greece", "gr")]) as r:
        ids = []
        for text in (bulletin(1), bulletin(2), bulletin(1, origin="1410")):
            ids.append(await r.send(text, drill="drill"))
            await asyncio.sleep(600)
        await r.send("Please answer.", drill="drill", notice=Notice("Reminder", Mode.TEST))
        await r.settle()
    event, series = report_of(tmp_path, ids[0], "event"), report_of(tmp_path, "drill")
    assert [m["id"] for m in event["messages"]] == ids[:2]
    assert [m["id"] for m in series["messages"]] == ids
    assert report_of(tmp_path, ids[1], "series")["id"] == "drill"
    assert series["channels"]["fax"]["max_s"] == pytest.approx(40, abs=0.01)
    assert series["channels"]["email"]["recipients"] == 3
    assert series["story"][-1]["text"].endswith("Reminder")
    assert "Message 3: TSUNAMI" in render(series, "html")
    with reading(tmp_path) as tx, pytest.raises(InputError, match=ids[2]):
        one_message(tx, "drill")
    with pytest.raises(NotFoundError):
        report_of(tmp_path, "another")


@on_virtual_clock
async def test_a_relay_answers_the_receivers_questionnaire_too(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        with patch("relayd.clock.state", return_value={"synchronised": True, "max_error_s": 0.02}):
            id = await r.send(TEST, relayed=True)
        hops = ({"at": "2030-03-10T14:29:50Z"}, {"at": "2030-03-10T14:29:58Z"})
        copies = [
            Arrival(
                "a",
                EPOCH,
                "inbox",
                Disposition.RELAYED,
                b"",
                "x",
                id,
                "mail",
                "tsp@a.example",
                trusted=True,
                hops=hops,
            ),
            Arrival(
                "b",
                EPOCH + timedelta(seconds=90),
                "link",
                Disposition.DUPLICATE,
                b"",
                "x",
                id,
                "socket",
            ),
        ]
        await r.journal.write(lambda tx: [arrivals.save(tx, copy) for copy in copies])
        await r.settle()
    answers = form(report_of(tmp_path), "VI")
    assert answers["Email received (TS1)"] == "14:30:00 UTC at inbox (last mail hop 14:29:58 UTC)"
    assert answers["Email sender"] == "tsp@a.example (trusted)"
    assert answers["GTS received (TS1)"] == "14:31:30 UTC at link"
    assert "the same" in answers["GTS complete"]
    assert answers["Fax received (TS1)"].startswith("No copy")
    assert answers["The computer's clock"] == "The clock was synchronised, to within 0.02 s."


@on_virtual_clock
async def test_only_addresses_that_fail_again_and_are_still_failing_are_listed(tmp_path):
    mended, once, silent = ITALY, MALTA, email("Spain", "es")
    async with rig(tmp_path, [GREECE, mended, once, silent], lines=3) as r:
        for dead in ([GREECE, mended], [GREECE, mended], [GREECE, once]):
            r.script = {each.address: [BUSY] for each in dead}
            await r.send(TEST, again=True)
            await r.settle()
            await answer(r, "country,email ts1\nSpain,not received")
        r.down = {"line 1", "line 2", "line 3"}  # our own fault, which counts against nobody
        await r.send(TEST, again=True, channels=("fax",))
        await r.settle()
    with reading(tmp_path) as tx:
        found = failing(tx)
    listed = [(row["address"], row["failures"], row["tests"]) for row in found["addresses"]]
    assert listed == [(GREECE.address, 3, 3), (silent.address, 3, 3)]
    found["dry_run"] = False
    assert "no,fax,'+12025550101,Greece,NWC,3,3,3," in failing_csv(found)
    assert "it never came" in failing_page(found)


def test_spans_carry_over_when_they_round_up():
    spans = [span(seconds) for seconds in (0.254, 0.999, 9.99, 59.6, 3599.7, -5)]
    assert spans == ["0.25 s", "1.0 s", "10 s", "1 min 00 s", "1 h 00 min", "−5.0 s"]
