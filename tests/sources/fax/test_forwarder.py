"""Received faxes, from the stub and from real HylaFAX."""

import asyncio

import pytest

from relayd import clock
from relayd.channels.fax.document import to_tiff
from relayd.channels.fax.stubs.hfaxd import HfaxdStub
from relayd.sources.fax import forwarder
from relayd.stubs.phones import Phones
from tests.channels.fax.samples import document, job, route
from tests.lab.hylafax import SENDER_ID, hylafax
from tests.lab.softmodems import softmodems
from tests.relay.kit import dropped
from tests.sources.kit import arrived, running


def fax_source(port):
    return [{"name": "fax", "host": "127.0.0.1", "port": port, "groups": "duty"}]


async def test_each_new_fax_is_forwarded_once_when_it_is_complete(tmp_path, monkeypatch):
    monkeypatch.setattr(forwarder, "POLL_SECONDS", 0.02)
    tiff = to_tiff(document().pages(None))
    async with HfaxdStub(tmp_path / "out", Phones()) as stub:
        stub.receive(tiff, "last year").time -= 3e7
        coming = stub.receive(tiff, "+12025550150", complete=False)
        stub.receive(b"damaged", "noise")
        async with running(tmp_path, clock.now(), fax_servers=fax_source(stub.port)) as x:
            await arrived(x, 1)
            [notice] = x.r.received("duty@x.example")
            assert "not attached: the fax is not a readable TIFF" in notice.bulletin.text
        coming.complete = True
        async with running(tmp_path, clock.now(), fax_servers=fax_source(stub.port)) as x:
            await arrived(x, 2)
            [notice] = x.r.received("duty@x.example")
            assert notice.bulletin.title == "Fax received from +12025550150"
            assert notice.attachments[0].content.startswith(b"%PDF")
            assert await dropped(x.r.journal) == {"history": 1}


@pytest.mark.peer
async def test_a_fax_that_real_hylafax_received(tmp_path, monkeypatch):
    monkeypatch.setattr(forwarder, "POLL_SECONDS", 0.5)
    with softmodems() as modems, hylafax([modems / "a0"], [modems / "b0"]) as real:
        async with running(tmp_path, clock.now(), fax_servers=fax_source(real.port)) as x:
            await route(real.port).send(document(), job())
            [arrival] = await arrived(x, 1)
            await asyncio.sleep(2)  # further looks find nothing new
            [notice] = x.r.received("duty@x.example")
    assert (arrival.kind, arrival.sender) == ("fax", SENDER_ID)
    assert notice.attachments[0].content.startswith(b"%PDF")
