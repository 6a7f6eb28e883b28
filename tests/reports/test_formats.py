import asyncio
import csv
import io
import re
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from itertools import pairwise

import pytest

from relayd.journal.journal import Journal
from relayd.reports.charts import lanes
from relayd.reports.evaluation import render
from relayd.roster.model import Contact
from tests.harness import bulletin, on_virtual_clock, rig, run_virtual
from tests.lab import chromium, needs
from tests.reports.runs import answer, cte2, record, report_of

HOSTILE = '=1+1;@SUM(A1)"></svg><script>alert(1)</script><img src=x>{{7*7}}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cte2")
    run_virtual(cte2(folder))
    return report_of(folder)


@on_virtual_clock
async def test_hostile_text_stays_text(tmp_path):
    contacts = [Contact("fax", "+12025550101", HOSTILE, HOSTILE, station_id=HOSTILE)]
    contacts.append(Contact("email", HOSTILE, "Türkiye", problem=HOSTILE))
    async with rig(tmp_path, contacts) as r:
        id = await r.send(f"{HOSTILE}\n{bulletin()}", actor=HOSTILE)
        await r.settle()
        await record(r, "ack", HOSTILE, bulletin=id, data={"country": HOSTILE, "note": HOSTILE})
        cell = '"{}"'.format(HOSTILE.replace('"', '""'))
        await answer(r, "country,channel,address,ts1,note\n" + ",".join([cell] * 5))
    report = report_of(tmp_path)

    page = Page(render(report, "html"))
    assert HOSTILE in page.text
    assert not {"script", "img", "link"} & set(page.tags)
    assert not {"src", "style"} & page.attributes
    assert page.tags.count("style") == 1 and page.tags.count("figure") == 4

    sheet = render(report, "csv")
    assert sheet.startswith("\ufeff")
    for separator in ",;":
        cells = [c for row in csv.reader(io.StringIO(sheet), delimiter=separator) for c in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]


def test_the_csv_has_every_delivery_and_every_answer(report):
    rows = list(csv.DictReader(io.StringIO(render(report, "csv").lstrip("\ufeff"))))
    assert sum(bool(row["state"]) for row in rows) == 114
    assert sum(bool(r["receiver_received"] or r["receiver_flags"]) for r in rows) == len(
        report["answers"]
    )
    assert {(row["mode"], row["dry_run"], row["ts0_utc"]) for row in rows} == {
        ("test", "no", "2030-03-10 14:29:56")
    }


@pytest.mark.parametrize(
    ("mode", "dry_run", "marks"),
    [("real", False, []), ("exercise", False, ["EXERCISE"]), ("test", True, ["DRY RUN", "TEST"])],
)
def test_what_was_not_real_says_so(report, mode, dry_run, marks):
    html = render({**report, "mode": mode, "dry_run": dry_run}, "html")
    assert re.findall('"banner"><strong>(.*?)<', html) == marks
    assert f"<title>{''.join(f'{mark}: ' for mark in marks)}Evaluation" in html


def test_a_servers_calls_take_as_many_lanes_as_it_has_lines(report):
    through_one_server = [
        {**each, "attempts": [{**attempt, "route": "hylafax"} for attempt in each["attempts"]]}
        for each in report["deliveries"]
    ]
    (server,) = lanes(through_one_server, report["made_at"]).values()
    assert len(server) == 4
    assert sum(map(len, server)) == sum(row["calls"] for row in report["fax"]["by_attempt"])
    assert all(a[1] <= b[0] for lane in server for a, b in pairwise(lane))


def test_the_page_stays_small_with_6200_deliveries(tmp_path):
    id = run_virtual(cte2(tmp_path))

    def multiply(tx):
        models = tx.deliveries(id)
        tx.save([replace(models[n % 114], id=f"{id}.{n}", position=n) for n in range(115, 6201)])

    journal = Journal(tmp_path)
    journal.write_now(multiply)
    asyncio.run(journal.close())
    report = report_of(tmp_path)
    html = render(report, "html")
    assert "of 6,200" in html
    assert len(html) < 1_000_000
    assert render(report, "csv").count("\r\n") > 6200


@pytest.mark.peer
def test_chromium_prints_it_on_a4_with_the_mark_on_every_sheet(report, tmp_path):
    pdftotext = needs.program("pdftotext")
    page, pdf = tmp_path / "report.html", tmp_path / "report.pdf"
    page.write_text(render(report, "html"), "utf-8")
    assert chromium.print_pdf(page, pdf) == []  # the policy refused nothing
    assert re.search(rb"/MediaBox \[0 0 59[45][.\d]* 84[12]", pdf.read_bytes())
    sheets = subprocess.check_output([pdftotext, pdf, "-"], text=True).split("\f")[:-1]
    assert 4 < len(sheets) < 15
    assert all("TEST: NOT A REAL ALERT" in sheet for sheet in sheets)
