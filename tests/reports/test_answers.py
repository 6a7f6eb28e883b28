import io
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.errors import InputError
from relayd.reports.answer_table import read_time
from relayd.reports.imports import read_import
from tests.harness import BUSY, email, fax, on_virtual_clock, rig
from tests.reports.runs import TEST, answer, report_of

NEAR = datetime(2030, 3, 10, 14, 30, tzinfo=UTC)
ROSTER = [email("Greece", "gr"), fax("Greece", 1), fax("Greece", 2, True), fax("Italy", 3)]


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


async def reported(folder, *tables, late=timedelta()):
    """Every call starts at 14:30:00, and Italy's never gets through."""
    async with rig(folder, ROSTER, lines=3) as r:
        r.clock_offset = late
        r.script["+12025550103"] = [BUSY]
        await r.send(TEST)
        await r.settle()
        for table in tables:
            await answer(r, table)
    return report_of(folder)


@pytest.mark.parametrize(
    "cell",
    [
        *("14:32:10", "14:32:10Z", "14:32:10 UTC", "14:32:10 (UTC)", "2:32:10 PM", "14.32.10"),
        *("143210Z", "14h32m10s", "16:32:10 UTC+2", "'14:32:10", "14:32:10.250", "0,605671296"),
        *("2030-03-10 14:32:10", "2030-03-10T15:32:10+01:00", "10/03/2030 14:32:10"),
        *("3/10/30 2:32:10 pm", "10.03.2030 14:32:10", "10 Mar 2030 14:32:10", "47552.605671296"),
        *("1899-12-30 14:32:10", "March 10, 2030 14:32:10"),
    ],
)
def test_the_ways_to_write_one_time(cell):
    assert read_time(cell, NEAR) == (NEAR + timedelta(seconds=130), 1)


@pytest.mark.parametrize("cell", ["soon", "25:00", "14:61", "16:32 CET", "14:31 or 14:35", "7"])
def test_what_is_no_utc_time_is_refused(cell):
    with pytest.raises(ValueError, match="HH:MM:SS"):
        read_time(cell, NEAR)


@given(st.text("0123456789:.,/-+ htzapm", max_size=30) | st.text())
def test_any_cell_is_a_time_or_is_refused(cell):
    with suppress(ValueError):
        assert read_time(cell, NEAR)[0].tzinfo is UTC


@pytest.mark.parametrize(
    "table",
    [
        "country,delivery channel,ts1,ts2\n"
        "Greece,email,14:31:05,14:33\nGreece,alternate fax,14:32:10,",
        "Recipient;Received (UTC);Read\nGR@agency.example;14:31:05;14:33\n202 555 0102;14:32:10",
        "Answers\n\nPays,TS1E,TS2 e-mail,Alternate FAX TS1\nGrèce,14:31:05,14:33,14:32:10",
        "Country,E-mail,,Fax 2,\n,TS1,TS2,TS1,TS2\nGR,14:31:05,14:33,14:32:10,n/a",
        "email,email ts1,email ts2,fax,fax ts1\n"
        "gr@agency.example,14:31:05,14:33,+12025550102,14:32:10",
        "country,email,email read,fax,fax alternate\nGreece,14:31:05,14:33,-,14:32:10",
        workbook(
            ("Country", "Institute", "Email TS1", "Email TS2", "Backup fax TS1"),
            ("GREECE", "NWC", time(14, 31, 5), time(14, 33), datetime(2030, 3, 10, 14, 32, 10)),  # noqa: DTZ001
        ),
    ],
    ids=["long", "by address", "wide", "two headers", "wide with addresses", "bare", "xlsx"],
)
@on_virtual_clock
async def test_every_layout_gives_the_same_answers(tmp_path, table):
    report = await reported(tmp_path, table)
    assert [(a["address"], a["ts1_s"], a["ts2_s"], a["flags"]) for a in report["answers"]] == [
        ("gr@agency.example", 65, 210, []),
        ("+12025550102", 130, None, []),
    ]
    assert report["countries"][0]["receiver_channel"] == "email"


@pytest.mark.parametrize(
    ("row", "flag"),
    [
        ("Greece,email,14:29:30,", "30 s before this copy was sent"),
        ("Greece,email,16:30:40,16:35", "probably local time"),
        ("Greece,email,2030-03-14 14:40,", "over a day"),
        ("Greece,email,,2031-03-10 14:40", "in the future"),
        ("Greece,email,after lunch,", "is not a time"),
        ("Greece,pigeon,14:31,", "is not a channel"),
        ("Greece,alternate email,14:31,", "no alternate email was sent"),
        ("Atlantis,email,14:31,", "not sent to this receiver"),
        ("Italy,fax,14:31,", "never delivered"),
    ],
)
@on_virtual_clock
async def test_an_impossible_time_is_listed_and_counts_in_no_figure(tmp_path, row, flag):
    report = await reported(tmp_path, f"country,channel,ts1,ts2\n{row}")
    (said,) = report["answers"]
    assert flag in said["flags"][0]
    assert (said["ts1"], said["ts2"]) == (None, None)
    assert all(c["receivers"]["ts1"]["mean_s"] is None for c in report["channels"].values())
    assert any("a.csv row 2" in problem["detail"] for problem in report["problems"])


@on_virtual_clock
async def test_a_bad_ts2_or_a_repeated_row_spoils_nothing_else(tmp_path):
    rows = (
        "country,channel,ts1,ts2\nGreece,email,14:35:01,14:31\nGreece,email,14:50\nPeru,GTS,14:32"
    )
    report = await reported(tmp_path, rows)
    first, second, gts = report["answers"]
    assert "before TS1" in first["flags"][0]
    assert "already an answer for this copy in a.csv row 2" in second["flags"][0]
    assert report["channels"]["email"]["receivers"]["ts1"]["mean_s"] == 301
    assert (gts["ts1_s"], gts["flags"]) == (150, [])


@on_virtual_clock
async def test_a_message_just_before_midnight(tmp_path):
    rows = "country,email ts1,email ts2,fax ts1\nGreece,23:59,00:04:40,00:00:30"
    report = await reported(tmp_path, rows, late=timedelta(hours=9, minutes=29, seconds=40))
    mailed, faxed = ((a["ts1_s"], a["ts2_s"]) for a in report["answers"])
    assert mailed == pytest.approx((10, 300), abs=0.1)  # half of the 20 s that were left of 23:59
    assert faxed == (50, None)


@on_virtual_clock
async def test_a_second_import_replaces_the_first(tmp_path):
    first, second = "country,email\nGreece,14:31", "country,fax ts1\nGreece,not received"
    report = await reported(tmp_path, first, second)
    assert [(a["channel"], a["received"]) for a in report["answers"]] == [("fax", False)]
    assert "not_received" in [problem["kind"] for problem in report["problems"]]


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ("name,age\nAna,40", "no header row"),
        ("country,ts1", "no rows below"),
        ("country,ts1,received\nGreece,14:31,14:32", r"column C .* same as an earlier"),
    ],
)
def test_a_table_that_cannot_be_understood_is_refused(table, cure):
    with pytest.raises(InputError, match=cure):
        read_import(table.encode(), "a.csv")
