import base64
import csv
import hashlib
import json
import re

from aiohttp.test_utils import TestClient, TestServer

from relayd.web.api import control_app
from tests.harness import bulletin, email, rig
from tests.live import Site
from tests.reports.runs import TEST

ROSTER = "country,institution,email\nGreece,NWC,duty@greece.example\n"


def test_a_dry_daemons_report_with_the_daemon_and_after_it(tmp_path):
    site = Site(tmp_path, roster=ROSTER)
    with site.daemon("--dry-run"):
        sent = site.json("send", "bulletin.txt", "--dry-run", "--channel", "email")
        site.write("answers.csv", f"country,email ts1\nGreece,{sent['ts0'][11:16]}\nPeru,12:00")
        done = site.run("report", "last", "--dry-run", "--answers", "answers.csv")
    report = json.loads(done.stdout)
    assert (report["id"], report["dry_run"], len(report["answers"])) == (sent["id"], True, 2)
    assert report["channels"]["email"]["delivered"] == 1
    assert "answers.csv row 3: the message was not sent to this receiver" in done.stderr

    site.write("answers.csv", "country,email ts1\nGreece,not received")
    done = site.run("report", "last", "--dry-run", "--answers", "answers.csv", "--out", "r.html")
    assert "Answers imported: 1, in place of 2 earlier." in done.stderr
    assert "Delivered, but not received" in (tmp_path / "r.html").read_text()
    assert "no bulletin 'last'" in site.run("report", "last", status=2).stderr
    assert "end the name in .csv" in site.run("report", "last", "--out", "r.xlsx", status=2).stderr
    assert "in 0 tests: 0" in site.run("report", "--failing").stdout


async def test_the_routes(tmp_path):
    async with rig(tmp_path, [email("Greece", "gr")]) as r:
        id = await r.send(TEST, drill="test-001")
        await r.settle()
        async with TestClient(TestServer(control_app(r.queue, r.health))) as client:
            body = {"text": "country,email\nGreece,no", "name": "../../a.csv"}
            reply = await client.post("/api/v1/bulletins/test-001/answers", json=body)
            summary = {"bulletin": id, "answers": 1, "replaced": 0, "warnings": [], "flags": []}
            assert (await reply.json()).items() >= summary.items()

            page = await client.get(f"/api/v1/bulletins/{id}/report?format=html&scope=series")
            (style,) = re.findall("<style>(.*?)</style>", await page.text(), re.DOTALL)
            digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
            assert f"style-src 'sha256-{digest}'" in page.headers["Content-Security-Policy"]

            failing = await (await client.get("/api/v1/failing")).json()
            assert failing == {"tests": 1, "addresses": [], "dry_run": False}
            bad = ("last/report?format=pdf", "last/report?scope=all", "none/report")
            statuses = [(await client.get(f"/api/v1/bulletins/{path}")).status for path in bad]
            assert statuses == [400, 400, 404]


def test_the_csv_file_names_each_recipient_of_a_shared_address(tmp_path):
    config = (
        'recipients = "recipients.csv"\n[sms]\nproviders = [{ url = "json://a.example/{number}" }]'
    )
    site = Site(tmp_path, config, "country,sms\nGreece,+12025550100\nMalta,+12025550100\n")
    with site.daemon("--dry-run"):
        site.run("send", "-", "--dry-run", input=bulletin(1))
        table = site.run("report", "last", "--dry-run", "--format", "csv").stdout
    (row,) = csv.DictReader(table.splitlines())
    assert (row["country"], row["shared_with"]) == ("Greece", "Malta")
