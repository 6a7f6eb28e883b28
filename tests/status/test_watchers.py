"""Health, readiness, metrics, the heartbeat and the example rules."""

import asyncio
import re
import subprocess
from datetime import timedelta

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from prometheus_client.parser import text_string_to_metric_families

from relayd import clock
from relayd.alarms.state import count_by_kind
from relayd.config.monitoring import MonitoringSettings
from relayd.daemon import monitoring
from relayd.dispatch.send.dispatcher import HEAD_START_SECONDS
from relayd.status import metrics
from tests import ROOT
from tests.harness import REFUSE, bulletin, email, fax, on_virtual_clock, rig, run_virtual, seconds
from tests.lab import needs

RULES = ROOT / "config" / "prometheus-rules.yml"


@pytest.fixture
def page(tmp_path):
    """Ten seconds after a warning and a test: one email refused, and the fax line down."""

    async def scrape():
        contacts = [email("Greece", "gr"), email("Italy", "it"), fax("Greece", 11)]
        async with rig(tmp_path, contacts) as r:
            metrics.counters_of(r.queue)
            r.script["it@agency.example"] = [REFUSE]
            r.down.add("line 1")
            await r.send(bulletin())
            await r.send(bulletin(kind="COMMUNICATION TEST"))
            await asyncio.sleep(10)
            return (await metrics.snapshot(r.queue, r.health, count_by_kind)).render().decode()

    return run_virtual(scrape())


def test_metrics_tell_what_happened_and_name_no_recipient(page):
    values = {
        (sample.name.removeprefix("relayd_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
    }
    assert values["deliveries_total", "email", "real", "delivered"] == 1
    assert values["deliveries_total", "email", "real", "failed"] == 1
    assert values["deliveries_total", "fax", "real", "failed"] == 0
    assert values["delivery_seconds_bucket", "email", "0.25", "real"] == 1
    took = values["delivery_seconds_sum", "email", "real"]
    assert took == pytest.approx(HEAD_START_SECONDS + 0.1, abs=0.01)
    assert values["queue_length", "fax", "queued"] == 2
    assert values["route_up", "fax", "line 1"] == 0
    assert values["ready",] == values["journal_writable",] == 1
    assert ("last_test_timestamp_seconds",) in values
    assert ("database_up",) not in values
    assert not re.search("agency|Greece|[+]1202", page)


def test_the_rules_use_only_metrics_that_exist(page):
    assert set(re.findall(r"relayd_\w+", RULES.read_text())) <= set(re.findall(r"relayd_\w+", page))


@pytest.mark.peer
def test_promtool_accepts_the_page_and_the_rules_fire(page, tmp_path):
    (tmp_path / "test.yml").write_text(f"""
rule_files: [{RULES}]
tests:
  - interval: 1m
    input_series:
      - {{series: 'up{{job="relayd"}}', values: 1x9}}
      - {{series: 'relayd_route_up{{channel="fax",route="a"}}', values: 0x9}}
      - {{series: 'relayd_route_up{{channel="fax",route="b"}}', values: 1x3 0x5}}
    promql_expr_test:
      - {{expr: 'ALERTS{{alertstate="firing"}}', eval_time: 3m, exp_samples: []}}
    alert_rule_test:
      - eval_time: 6m
        alertname: RelaydChannelDown
        exp_alerts:
          - exp_labels: {{channel: fax, severity: critical}}
            exp_annotations: {{summary: No fax route is up.}}
""")
    for arguments in (
        ["check", "metrics"],
        ["check", "rules", RULES],
        ["test", "rules", "test.yml"],
    ):
        command = [needs.program("promtool"), *arguments]
        done = subprocess.run(command, cwd=tmp_path, input=page, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@on_virtual_clock
async def test_ready_while_any_route_is_up_and_the_dispatcher_turns(tmp_path):
    async with rig(tmp_path) as r:
        r.down |= {"line 1", "smtp 1", "smtp 2", "sms"}
        await asyncio.sleep(1)
        answer = r.health.readiness()
        assert (answer["ready"], len(answer["warnings"])) == (True, 4)
        r.down.add("gateway")
        r.dispatcher.routes.probe_idle()
        await asyncio.sleep(1)
        assert r.health.readiness()["reasons"] == ["no route is up"]
        r.task.cancel()
        await asyncio.sleep(31)
        assert "has done nothing" in r.health.readiness()["reasons"][0]


@on_virtual_clock
async def test_the_heartbeat_stops_with_the_dispatcher_and_misses_are_told(tmp_path, monkeypatch):
    beats, faults = [], ["HTTP 404"] * 3

    async def request(url):
        beats.append(round(seconds()))
        return faults.pop() if faults else None

    monkeypatch.setattr(monitoring, "_request", request)
    settings = MonitoringSettings(heartbeat_url="https://watcher.example/x", probe_interval=0)
    async with rig(tmp_path) as r:
        task = asyncio.create_task(monitoring.run(r.health, settings))
        await asyncio.sleep(70)
        assert list(r.problems) == []
        await asyncio.sleep(60)
        assert "HTTP 404" in r.problems.text("heartbeat")
        await asyncio.sleep(60)
        assert list(r.problems) == []
        r.task.cancel()
        await asyncio.sleep(300)
        task.cancel()
    assert beats == [0, 60, 120, 180]


def test_a_failed_heartbeat_never_quotes_its_url():
    async def fail():
        async with TestServer(web.Application()) as server:
            url = MonitoringSettings(heartbeat_url=str(server.make_url("/TOKEN"))).heartbeat_url
            first = await monitoring._request(url)
        return first, await monitoring._request(url)

    assert asyncio.run(fail()) == ("HTTP 404", "cannot connect")


@on_virtual_clock
async def test_probes_go_on_when_the_clock_is_set_back(tmp_path, monkeypatch):
    async with rig(tmp_path) as r:
        task = asyncio.create_task(monitoring.run(r.health, MonitoringSettings()))
        await asyncio.sleep(1)
        r.down.add("line 1")
        yesterday = clock.now() - timedelta(days=1)
        monkeypatch.setattr(clock, "now", lambda: yesterday)
        await asyncio.sleep(305)
        assert not r.dispatcher.routes.states["fax", "line 1"].up
        task.cancel()
