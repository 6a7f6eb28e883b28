"""A channel is one file and one line: two that relayd has never heard of work throughout."""

import ast
import asyncio
import re
import signal
import sys
from pathlib import Path

import pytest

import relayd.dispatch
from relayd.channels.registry import SPECS
from relayd.cli.client import Client
from tests import ROOT, live
from tests.channels import samples
from tests.live import Site, wait_for
from tests.web.centre import EXERCISE, REAL, running, until

BOTH = "intercom", "siren"
SIREN = "https://sirens.example/north?zone=1"


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def test_the_dispatchers_code_names_no_channel():
    """Comments and docstrings may give a channel as an example."""
    for path in Path(relayd.dispatch.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        # `bulletin.cap` is the format that a message came in, and not the channel.
        code = ast.unparse(tree).lower().replace("bulletin.cap", "")
        assert not SPECS.keys() & set(re.findall("[a-z0-9]+", code)), path


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, samples.config(*BOTH), samples.roster(*BOTH))
    site.env["PYTHONPATH"] = str(ROOT)
    return site


def test_they_work_through_the_commands_and_their_journal_opens_without_them(site, monkeypatch):
    calls, client = site.folder / "calls.txt", Client(site.folder / "state")
    with monkeypatch.context() as patch:
        patch.setattr(live, "RELAYD", [sys.executable, "-m", "tests.channels.command"])
        assert "dial tone" in site.run("check", "--probe").stdout
        with site.daemon() as daemon:
            sent = site.json("send", "bulletin.txt")
            assert {each["address"]: each["state"] for each in sent["deliveries"]} == {
                "sip:duty@gr.example": "delivered",
                SIREN: "delivered",
            }
            assert lines(site.folder / "sirens.txt") == [f"{SIREN} {sent['title']}"]

            site.write(
                "relayd.toml",
                "expire_after = 5\n"
                + samples.config(*BOTH).replace("[siren]", "lines = 1\n[siren]"),
            )
            site.write("recipients.csv", samples.roster(*BOTH) + "Italy,SOM,sip:sala@it.example\n")
            daemon.process.send_signal(signal.SIGHUP)
            wait_for(lambda: daemon.log("reloaded"))
            site.write("calls.hold", "")
            id = client.post("bulletins", body={"text": REAL, "channels": ["intercom"]})["id"]
            wait_for(lambda: len(lines(calls)) == 2)
    # The daemon was killed with one call under way and one queued. Now the channels are gone.
    gateway = (
        f'[gts]\nalert_heading = "WEME40 XXXX"\ngateways = [{{ url = "file://{site.folder}/g" }}]'
    )
    site.write("relayd.toml", gateway)
    assert "intercom" in site.run("status", id).stdout
    page = site.run("report", sent["id"], "--format", "html").stdout
    assert "Siren" in page and "no longer installed" in page
    with site.daemon():
        wait_for(lambda: client.get("bulletins", id, "progress")["done"])
        deliveries = client.get("bulletins", id)["deliveries"]
    # It waits its time, since a reload or another host may bring the channel back.
    assert [each["state"] for each in deliveries] == ["expired"] * 2
    assert [a["outcome"] for each in deliveries for a in each["attempts"]] == ["unknown"]


async def test_the_console_shows_a_message_of_channels_that_are_gone(
    tmp_path, installed, monkeypatch
):
    async with running(tmp_path, samples.roster(*BOTH), samples.config(*BOTH)) as centre:
        id = (await centre.client("seiscomp").post("/api/v1/bulletins", {"text": REAL})).said["id"]
        await centre.settled()
    for name in BOTH:
        monkeypatch.delitem(SPECS, name)
    async with running(tmp_path, samples.roster("email"), samples.config("email")) as centre:
        ana, report = await centre.operator("ana"), f"/api/v1/bulletins/{id}/report"
        for path in ("/", "/history", "/wall", "/metrics", f"/send?correct={id}"):
            assert (await ana.get(path)).status == 200, path
        for path in (f"/board?id={id}", f"{report}?format=csv", f"{report}?format=html"):
            said = (await ana.get(path)).said.lower()
            assert "intercom" in said and "siren" in said, path
        assert list((await ana.get(report)).said["channels"]) == list(BOTH)


async def test_calls_ring_a_number_once_at_a_time_and_a_real_alert_drops_a_drill(
    tmp_path, installed
):
    async with running(tmp_path, samples.roster("intercom"), samples.config("intercom")) as centre:
        api, calls = centre.client("seiscomp"), tmp_path / "out/intercom.txt"
        calls.with_suffix(".hold").touch()
        try:
            drill = (await api.post("/api/v1/bulletins", {"text": EXERCISE})).said["id"]
            await until(lambda: asyncio.to_thread(lines, calls))
            await api.post("/api/v1/bulletins", {"text": REAL})
            await until(lambda: asyncio.to_thread(lambda: lines(calls)[1:]))
            assert [line.split()[1] for line in lines(calls)] == ["exercise", "real"]
            # The second line is free, and still the drill waits.
            (dropped,) = (await api.get(f"/api/v1/bulletins/{drill}")).said["deliveries"]
            assert dropped["state"] == "queued"
        finally:
            calls.with_suffix(".hold").unlink()
