"""Who counts as having answered, what an import changes, and what else the report accounts for."""

import asyncio
import json
from dataclasses import replace

import pytest

from relayd.reports.evaluation import render
from tests.alarms.centre import centre
from tests.harness import bulletin, email, fax, on_virtual_clock, rig
from tests.live import Site
from tests.receipts.letters import mail
from tests.receipts.test_receipts import comes, ref
from tests.reports.runs import TEST, answer, report_of

PORT = replace(email("Greece", "port"), institution="Port")
CONTACTS = [email("Greece", "gr"), PORT, email("Italy", "it"), email("Malta", "mt")]
ROSTER = """country,institution,email
Greece,NWC,duty@greece.example
Italy,DPC,sala@italy.example
"""


async def shares_after(folder, *tables):
    async with rig(folder, CONTACTS) as r:
        await r.send(TEST)
        await r.settle()
        for table in tables:
            await answer(r, table)
    return report_of(folder)["messages"][0]["shares"]


@pytest.mark.parametrize(
    ("rows", "countries", "institutions"),
    [
        ("Greece,NWC,,\nGreece,Port,-,\nItaly,NWC,,n/a\nMalta,NWC,14:31,", 1, 1),
        ("Greece,NWC,14:31,\nGreece,Port,yes,", 1, 2),
        ("Greece,NWC,,14:35\nItaly,NWC,not received,", 2, 2),
        ("Atlantis,NWC,14:31,\nItaly,NWC,soon,", 0, 0),
    ],
)
@on_virtual_clock
async def test_only_a_time_or_a_confirmation_is_an_answer(tmp_path, rows, countries, institutions):
    shares = await shares_after(tmp_path, f"country,institution,email ts1,email ts2\n{rows}")
    assert shares["by_country"] == {"asked": 3, "answered": countries}
    assert shares["by_institution"] == {"asked": 4, "answered": institutions}


@on_virtual_clock
async def test_a_whole_minute_is_within_a_limit_only_if_all_of_it_is(tmp_path):
    rows = "country,email ts1,email ts2\nItaly,14:31,14:33\nMalta,14:32,"
    received = (await shares_after(tmp_path, rows))["first_copies_received"]
    assert (received["within_2_min"], received["within_5_min"]) == (1, 2)
    (ack,) = report_of(tmp_path)["acknowledgements"]
    assert (ack["country"], ack["how"], ack["after_s"]) == ("Italy", "questionnaire", 210)


def test_a_wrong_file_replaces_nothing_and_an_import_is_taken_back(tmp_path):
    site = Site(tmp_path, roster=ROSTER)

    def answered(*flags, status=0):
        done = site.run("report", "last", "--dry-run", "--format", "json", *flags, status=status)
        rows = json.loads(done.stdout)["answers"] if not status else []
        return [each["country"] for each in rows if each["counts"]], done.stderr

    with site.daemon("--dry-run"):
        site.json("send", "bulletin.txt", "--dry-run", "--channel", "email")
        site.write("first.csv", "country,email ts1\nGreece,yes")
        site.write("second.csv", "country,email ts1\nItaly,yes")
        site.write("empty.csv", "country,email ts1\nGreece,\nItaly,")
        assert answered("--answers", "first.csv")[0] == ["Greece"]
        for wrong in ("empty.csv", "recipients.csv"):
            kept, said = answered("--answers", wrong)
            assert kept == ["Greece"] and "the earlier answers stay" in said
        now, said = answered("--answers", "second.csv")
        assert now == ["Italy"] and "no longer count: NWC (Greece)" in said
        assert answered("--undo-answers")[0] == ["Greece"]
    assert answered("--undo-answers")[0] == []
    assert "no import to take back" in answered("--undo-answers", status=2)[1]


def test_the_centre_answers_annex_v(tmp_path):
    site = Site(tmp_path, roster=ROSTER)
    with site.daemon("--dry-run"):
        site.json("send", "bulletin.txt", "--dry-run", "--channel", "email")
        annex = "annex", "last", "--dry-run"
        site.run(*annex, "--answer", "media=<b>Two</b> calls", "--answer", "useful=Yes")
        shown = site.json(*annex, "--answer", "useful=")["questions"]
        assert {each["name"]: each["answer"] for each in shown if each["answer"]} == {
            "media": "<b>Two</b> calls"
        }
        assert "give country, fax_clock" in site.run(*annex, "--answer", "x=1", status=2).stderr
    page = site.run("report", "last", "--dry-run", "--format", "html").stdout
    assert "&lt;b&gt;Two&lt;/b&gt; calls" in page


@on_virtual_clock
async def test_the_time_from_the_earthquake_the_margin_and_the_replies(tmp_path):
    points = [("GREECE", "1450", "WATCH"), ("ITALY", "1425", "WATCH")]
    async with rig(tmp_path, [email("Greece", "duty"), fax("Italy", 1)]) as r:
        id = await r.send(bulletin(watch=("GREECE", "ITALY", "LIBYA"), points=points))
        await r.settle()
        await asyncio.sleep(300 - (r.now().minute - 30) * 60 - r.now().second)
        copy = (await r.deliveries(id))["duty@agency.example"]
        await comes(r, mail("Evacuating <b>now</b>", in_reply_to=ref(copy)))
    report = report_of(tmp_path)
    greece, italy = (each for each in report["countries"] if each["ts1"])
    assert greece["since_origin_s"] == pytest.approx(600 + greece["ts1_s"])
    assert greece["margin_s"] == pytest.approx(1200 - greece["ts1_s"])
    assert greece["acknowledged_margin_s"] == pytest.approx(900, abs=1)
    assert italy["margin_s"] == pytest.approx(-300 - italy["ts1_s"])
    assert report["without_recipient"] == ["LIBYA"]
    assert "Evacuating &lt;b&gt;now" in render(report, "html")


@on_virtual_clock
async def test_the_report_says_who_took_an_alarm_and_when_it_ended(tmp_path):
    async with centre(tmp_path, unacknowledged_after=120) as (c, r):
        id = await r.send(bulletin())
        await c.at(200)
        (alarm,) = await c.alarms()
        await c.take(alarm["name"], "bob")
        await c.acknowledge(id, "gr@agency.example")
        await c.at(300)
    (row,) = report_of(tmp_path, id)["alarms"]
    assert (row["text"], row["taken_by"]) == (alarm["text"], "bob")
    assert row["at"] < row["taken_at"] <= row["ended_at"]
