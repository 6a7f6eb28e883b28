"""What every channel must do. A new one needs only an entry in `samples.py`."""

import asyncio
import csv
import io
from contextlib import AsyncExitStack
from html import unescape

import pytest
from click.testing import CliRunner

from relayd import cli
from relayd.bulletin.model import Mode
from relayd.channels.base import Outcome, RetryPolicy, Verdict
from relayd.channels.registry import SPECS
from relayd.config.load import load_config
from relayd.daemon import logs
from relayd.dispatch.submission import Notice, Submission
from relayd.engine.check import probe_all
from relayd.engine.dry_run import DryRunStubs
from relayd.engine.setup import Offline, build
from relayd.roster.model import Contact
from tests import reference
from tests.channels import intercom, samples, siren
from tests.web.centre import REAL, running, until

ALL = [*SPECS.values(), intercom.SPEC, siren.SPEC]
RELAY = """
[relay]
folders = [{{ name = "files", path = "in", headings = ["WEME40 LTAA"] }}]
rules = [{{ channels = {} }}]
"""

pytestmark = pytest.mark.usefixtures("installed")


@pytest.fixture(params=ALL, ids=lambda spec: spec.name)
def spec(request):
    assert request.param.name in samples.SAMPLES, "add a sample to tests/channels/samples.py"
    return request.param


@pytest.fixture
def config(spec, tmp_path):
    (tmp_path / "recipients.csv").write_text(samples.roster(spec.name))
    (path := tmp_path / "relayd.toml").write_text(samples.config(spec.name))
    return path


@pytest.fixture
async def centre(spec, tmp_path):
    rule = "" if spec.alarms_only else RELAY.format([spec.name])
    text = samples.config(spec.name, more=rule)
    async with running(tmp_path, samples.roster(spec.name), text) as centre:
        yield centre


def anew(spec):
    """Whoever has confirmed an alert is not rung for it again, so each needs its own event."""
    return {"new_event": True} if spec.rings else {}


async def send(centre, spec):
    """The message's id and its one delivery, once that has ended."""
    api = centre.client("seiscomp")
    if spec.alarms_only:
        to = [Contact(spec.name, each) for each in spec.targets(centre.queue.setup.config.of(spec))]
        alarm = Submission(
            b"A ROUTE IS DOWN", contacts=tuple(to), notice=Notice("Alarm", Mode.REAL), again=True
        )
        prepared = await centre.queue.prepare(alarm)
        id = (await centre.queue.transact(lambda txn: txn.accept(prepared))).entry.id
    else:
        body = {"text": REAL, "again": True, "channels": [spec.name], **anew(spec)}
        id = (await api.post("/api/v1/bulletins", body)).said["id"]
    await centre.settled()
    (delivery,) = (await api.get(f"/api/v1/bulletins/{id}")).said["deliveries"]
    assert delivery["channel"] == spec.name
    return id, delivery


def test_the_spec_is_whole_and_its_keys_are_in_the_config_reference(spec):
    assert bool(spec.column) != bool(spec.targets)
    assert spec.name.isidentifier() and spec.name.islower() and spec.proves.endswith(".")
    page = reference.page()
    assert f"[{spec.key}" in page
    for key, field in spec.settings.model_fields.items():
        name = field.alias or key
        assert f"| `{name}`" in page or f"[{spec.key}.{name}" in page


def test_check_accepts_the_sample_and_names_a_mistyped_key(spec, config, monkeypatch):
    monkeypatch.setattr(logs, "configure", lambda level: None)  # it would outlast the test
    done = CliRunner().invoke(cli.relayd, ["check", "--config", str(config)])
    assert done.exit_code == 0, done.exception
    assert f"{spec.name}: routes: 1" + ", addresses: 1" * bool(spec.column) in done.stdout

    config.write_text(config.read_text().replace(f"[{spec.key}]\n", f"[{spec.key}]\nzzz = 1\n"))
    refused = CliRunner().invoke(cli.relayd, ["check", "--config", str(config)])
    assert f"{spec.key}.zzz: unknown key" in str(refused.exception)


async def test_a_probe_finds_the_stand_in_and_sends_nothing(spec, config, tmp_path):
    async with AsyncExitStack() as stack:
        stubs = DryRunStubs(stack, tmp_path / "state", tmp_path / "out")
        setup = build(await stubs.replace(load_config(config)), Offline(), dry_run=True)
        routes = {(spec.name, route.name) for route in setup.channels[spec.name].routes}
        rows = [row for row in await probe_all(setup) if (row["channel"], row["name"]) in routes]
    assert [row["up"] for row in rows] == [True]
    assert received(tmp_path) == []


def test_a_reload_of_the_same_config_keeps_the_routes(spec, config):
    """The dispatcher keeps a running route whose name and settings are equal."""
    before, after = (build(load_config(config), Offline()).channels[spec.name] for _ in range(2))
    assert before.name == spec.name
    assert [(r.name, r.settings) for r in before.routes] == [
        (r.name, r.settings) for r in after.routes
    ]


def received(folder):
    files = (path for path in (folder / "out").rglob("*") if path.stem != "feed")  # CAP's index
    return [path for path in files if path.is_file() and path.stat().st_size]


async def test_a_dry_run_shows_in_the_reports_the_console_and_the_metrics(spec, centre, tmp_path):
    id, delivery = await send(centre, spec)
    assert (delivery["state"], bool(delivery["ts1"])) == ("delivered", True)
    await until(lambda: asyncio.to_thread(received, tmp_path))
    assert not list(tmp_path.glob("*.txt")), "the real settings were used"

    ana, path = await centre.operator("ana"), f"/api/v1/bulletins/{id}/report"
    figures = (await ana.get(path)).said["channels"][spec.name]
    assert (figures["delivered"], figures["proves"]) == (1, spec.proves)
    (row,) = csv.DictReader(io.StringIO((await ana.get(f"{path}?format=csv")).said))
    assert (row["channel"], row["address"].lstrip("'")) == (spec.name, delivery["address"])
    page = unescape((await ana.get(f"{path}?format=html")).said)
    assert spec.title in page and delivery["address"] in page

    board = (await ana.get(f"/board?id={id}")).said
    assert f"<h2>{spec.title}</h2>" in board
    assert (f"<th>{spec.title}</th>" in board) == bool(spec.column)
    assert (f"{spec.title} lines" in board) == spec.calls
    assert (f"{spec.title} gateways" in board) == bool(spec.targets)
    assert delivery["attempts"][0]["route"] in unescape((await ana.get("/readiness")).said)
    for page in ("/send", "/history", "/wall", "/drills"):
        assert (await ana.get(page)).status == 200, page
    if not spec.alarms_only:
        body = {"text": REAL, "again": True, **anew(spec)}
        preview = (await ana.post("/console/preview", body)).said
        assert f"1 by {spec.title}" in preview["html"]

    mode = "notice" if spec.alarms_only else "real"
    labels = f'channel="{spec.name}",mode="{mode}",state="delivered"'
    assert f"relayd_deliveries_total{{{labels}}} 1.0" in (await ana.get("/metrics")).said


@pytest.mark.parametrize("spec", [s for s in ALL if not s.alarms_only], ids=lambda spec: spec.name)
async def test_a_relay_rule_can_name_it(spec, centre):
    await centre.hold("one", REAL)
    api = centre.client("seiscomp")
    id = (await api.post("/api/v1/held/one/release")).said["bulletin"]
    await centre.settled()
    deliveries = (await api.get(f"/api/v1/bulletins/{id}")).said["deliveries"]
    assert [(each["channel"], each["state"]) for each in deliveries] == [(spec.name, "delivered")]


async def test_each_verdict_has_its_effect(spec, centre):
    channel, script = centre.queue.setup.channels[spec.name], []
    channel.retry = RetryPolicy(attempts=2, delay=0.01, max_delay=0.01)
    (route,) = channel.routes

    async def scripted(payload, job):
        return Outcome(script.pop(0), "as scripted")

    route.send = scripted
    seen = {}
    for verdict in Verdict:
        script[:] = verdict, Verdict.ACCEPTED
        _, delivery = await send(centre, spec)
        outcomes = [attempt["outcome"] for attempt in delivery["attempts"]]
        seen[verdict] = delivery["state"], outcomes, delivery["possible_duplicate"]
    assert seen == {
        "accepted": ("delivered", ["accepted"], False),
        "try_later": ("delivered", ["try_later", "accepted"], False),
        "refused": ("failed", ["refused"], False),
        "unknown": ("delivered", ["unknown", "accepted"], True),
        "route_down": ("delivered", ["route_down", "accepted"], False),
        "no_room": ("delivered", ["accepted"], False),
    }
