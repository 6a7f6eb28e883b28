"""What every kind of source must do. A new one needs only an entry in `peers.py`."""

import asyncio
import json
import re
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from relayd import clock
from relayd.daemon import supervisor
from relayd.daemon.supervisor import Supervisor, source_services
from relayd.sources.fax import forwarder
from relayd.sources.registry import SPECS
from relayd.sources.web import brokers
from tests import ROOT, reference
from tests.harness import rig
from tests.live import Site
from tests.relay.kit import DUTY, ROSTER, Relay
from tests.sources.kit import until
from tests.sources.peers import PEERS, Peer

NAME = "provider"
CONFIG = """
[email]
from = "tsunami@centre.example"
servers = [{{ host = "127.0.0.1", port = {port}, security = "none" }}]
"""


def kinds(wanted=lambda peer: True):
    return [
        pytest.param(spec, id=spec.key, marks=[pytest.mark.peer] if peer.needs_program else [])
        for spec in SPECS
        if wanted(peer := PEERS.get(spec.key, Peer))
    ]


@pytest.fixture(params=kinds())
def spec(request):
    return request.param


@pytest.fixture
async def peer(spec, tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "RESTART_SECONDS", 0.2)
    monkeypatch.setattr(brokers, "RECONNECT_SECONDS", 0.2)
    monkeypatch.setattr(forwarder, "POLL_SECONDS", 0.1)
    made = PEERS[spec.key](tmp_path / "peer")
    async with AsyncExitStack() as stack:
        await made.start(stack)
        yield made


@asynccontextmanager
async def running(folder, spec, peer):
    """The source alone under the supervisor, on a journal that outlives it."""
    config = {spec.key: peer.keys}
    if spec.table:
        config = {"relay": {spec.table: [{"name": NAME, **peer.keys}], "rules": [DUTY]}}
    async with rig(folder, ROSTER, **config) as r:
        await Relay(r).set_clock(clock.now())
        r.supervisor = Supervisor(r.problems)
        await r.supervisor.apply(source_services(r.queue.setup.config, r.queue, r.problems))
        try:
            yield r
        finally:
            await r.supervisor.apply({})


def site_with(folder, spec, peer, far):
    source = f"{spec.key} = {json.dumps(peer.keys)}\n"
    if spec.table:
        keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in peer.keys.items())
        source = f'[[{spec.key}]]\nname = "{NAME}"\n{keys}[[relay.rules]]\ngroups = "duty"\n'
    config = 'recipients = "recipients.csv"\n' + source + CONFIG.format(port=far.smtp.port)
    return Site(folder / "site", config, "country,email,groups\nGreece,duty@x.example,duty\n")


async def accepted(r, count=0):
    """The messages in the journal, once there are `count`."""
    async with asyncio.timeout(60):
        while len(entries := await r.journal.read(lambda tx: tx.entries())) < count:
            await r.queue.changed(0.1)
    return entries


def test_every_kind_has_a_peer():
    assert {spec.key for spec in SPECS} == set(PEERS), "add one to tests/sources/peers.py"


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.key)
def test_its_keys_are_in_the_manual(spec):
    page = reference.page()
    if spec.table:
        assert f"`{spec.table}`" in (ROOT / "docs/relay.md").read_text()
        assert f"[[{spec.key}]]" in page
    for key in spec.settings.model_fields if spec.table else [spec.key]:
        assert f"`{key}`" in page or f"{spec.key}.{key}" in page


async def test_each_bulletin_goes_out_once_across_a_restart(spec, peer, tmp_path):
    async with running(tmp_path, spec, peer) as r:
        await peer.offer(1)
        await accepted(r, 1)
        await r.settle()
        assert len(r.received("duty@x.example")) == 1
    waiting = asyncio.create_task(peer.offer(2))
    async with running(tmp_path, spec, peer) as r:
        await waiting
        await accepted(r, 2)
        await r.supervisor.apply({})
        await r.settle()
        assert len({entry.title for entry in await accepted(r)}) == len(await accepted(r)) == 2
        assert len(r.received("duty@x.example")) == 1


@pytest.mark.parametrize("spec", kinds(lambda peer: peer.acknowledges))
async def test_what_the_peer_may_forget_is_in_the_journal(spec, peer, tmp_path, monkeypatch):
    async with running(tmp_path, spec, peer) as r:
        transact = r.queue.transact

        async def slowly(*arguments, **options):
            await asyncio.sleep(1.5)  # a stop in this time would lose what was acknowledged early
            return await transact(*arguments, **options)

        monkeypatch.setattr(r.queue, "transact", slowly)
        await peer.offer(1)
        await until(peer.has_acknowledgement)
        await r.supervisor.apply({})
        assert len(await accepted(r)) == 1


async def test_a_fault_is_reported_and_the_source_recovers_by_itself(spec, peer, tmp_path):
    peer.fail()
    async with running(tmp_path, spec, peer) as r:
        await until(lambda: r.problems)
        (problem,) = r.problems
        assert (NAME if spec.table else spec.label) in problem.text
        peer.recover()
        await peer.offer(1)
        await accepted(r, 1)
        await until(lambda: not r.problems)


async def test_a_source_that_is_removed_leaves_no_problem(spec, peer, tmp_path):
    peer.fail()
    async with running(tmp_path, spec, peer) as r:
        await until(lambda: r.problems)
        await r.supervisor.apply({})
        assert list(r.problems) == []


async def test_it_stops_without_waiting_for_a_silent_peer(spec, peer, tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "SOURCE_STOP_SECONDS", 10)  # under the clients' own deadlines
    async with running(tmp_path, spec, peer) as r:
        await until(peer.was_reached)
        await peer.stall()
        (task,) = (t for t in asyncio.all_tasks() if t.get_name() in (f"relay:{NAME}", spec.label))
        await r.supervisor.apply({})
        assert task.done()


async def test_check_tells_a_dead_peer_from_a_live_one(spec, peer, tmp_path, far):
    async def state(status):
        site = site_with(tmp_path, spec, peer, far)
        said = await asyncio.to_thread(site.run, "check", "--probe", status=status)
        return re.findall(rf"(?m)^\W*{spec.label}\W+\w+\W+(up|DOWN)\b", said.stdout)

    assert await state(0) == ["up"]
    peer.fail_the_probe()
    assert await state(1) == ["DOWN"]


async def test_a_dry_run_takes_from_the_stand_in_and_reaches_nothing_real(
    spec, peer, tmp_path, far
):
    site = site_with(tmp_path, spec, peer, far)
    with site.daemon("--dry-run", "--out", "out") as daemon:
        await until(lambda: daemon.log(peer.opened))
        await peer.offer_to_stand_in(daemon, 1)
        await until(lambda: list(site.folder.glob("out/email/*.eml")))
        assert not peer.was_reached()
    assert not far.mails()
