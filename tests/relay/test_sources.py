"""Each source on real sockets and files, and against real Postfix, Dovecot and HylaFAX."""

import asyncio
import smtplib
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from relayd import clock
from relayd.channels.fax.export import to_tiff
from relayd.channels.fax.stubs.hfaxd import hfaxd_stub
from relayd.formats.wmo import as_record
from relayd.intake import relay as service
from relayd.intake.relay import faxes, listener
from relayd.stubs.phones import Phones
from tests.fax.samples import document, job, route
from tests.harness import EPOCH
from tests.lab.hylafax import SENDER_ID, hylafax
from tests.lab.mailservers import mailservers
from tests.lab.needs import free_port
from tests.lab.softmodems import softmodems
from tests.relay.kit import MAILBOX, PASS, envelope, frame, mail, message, relay


@asynccontextmanager
async def running(folder, now=EPOCH, **sources):
    async with relay(folder, **{"mailboxes": []} | sources) as x:
        await x.set_clock(now)
        task = asyncio.create_task(service.run(x.r.queue, x.r.problems, x.intake.settings))
        try:
            yield x
        finally:
            task.cancel()
            await asyncio.wait([task])


async def arrived(x, count):
    async with asyncio.timeout(120):
        while len(found := await x.arrivals()) < count:
            await x.r.queue.changed(0.1)
    await x.r.settle()
    return found


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


def socket_source(port, **keys):
    peers = {"peers": "127.0.0.1", "headings": "WEME40 LTAA"}
    return [{"name": "socket", "host": "127.0.0.1", "port": port, **peers, **keys}]


async def link(port, source="127.0.0.1"):
    async with asyncio.timeout(60):
        while True:
            with suppress(ConnectionRefusedError):
                return await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
            await asyncio.sleep(0.02)


async def is_closed(reader):
    with suppress(ConnectionResetError):
        return await asyncio.wait_for(reader.read(), 60) == b""
    return True


async def test_a_socket_takes_frames_however_they_are_cut_and_holds_a_stranger_s(tmp_path):
    port = free_port()
    async with running(tmp_path, listeners=socket_source(port)) as x:
        _, peer = await link(port)
        chart = b"00000006BIGRIB\0\0"
        stream = b"00000000AN" + chart + frame(envelope(message())) * 2
        for at in range(0, len(stream), 7):
            peer.write(stream[at : at + 7])
            await asyncio.sleep(0)
        await arrived(x, 2)
        _, stranger = await link(port, "127.0.0.2")
        stranger.write(frame(envelope(message(2))))
        found = await arrived(x, 3)
        assert [each.state for each in found] == ["relayed", "duplicate", "held"]
        assert found[2].reason == "127.0.0.2 is not among the announced `peers`"
        assert x.sent() == ["duty"]
        peer.close(), stranger.close()


async def test_what_a_broken_link_left_is_held_until_the_whole_comes(tmp_path):
    port, whole = free_port(), frame(envelope(message()))
    async with running(tmp_path, listeners=socket_source(port)) as x:
        for count, data in enumerate((whole[:200], whole), 1):
            _, peer = await link(port)
            peer.write(data)
            peer.close()
            assert (await arrived(x, count))[-1].state == ("held", "relayed")[count - 1]
        assert [each.state for each in await x.arrivals()] == ["duplicate", "relayed"]


async def test_a_socket_s_limits(tmp_path):
    port, idle = free_port(), free_port()
    sources = socket_source(port, connections=1) + socket_source(idle, name="i", idle_timeout=0.05)
    async with running(tmp_path, listeners=sources) as x:
        links = [await link(idle)]
        assert await is_closed(links[-1][0])
        links += [await link(port, "127.0.0.2") for _ in range(listener.STRANGERS + 1)]
        assert await is_closed(links[-1][0])
        links += [await link(port), await link(port)]
        assert await is_closed(links[-2][0])
        reader, writer = links[-1]
        writer.write(frame(envelope(message())) + b"99999999AN")
        assert await is_closed(reader)
        assert "the limit is 1,000,000" in x.r.problems.text("relay:socket:framing")
        assert [each.state for each in await arrived(x, 1)] == ["relayed"]
        for _, writer in links:
            writer.close()


async def test_files_are_taken_while_a_port_is_in_use(tmp_path):
    (folder := tmp_path / "in").mkdir()
    now, heading = clock.now(), f"WEME40 LTAA {clock.now():%d%H%M}"
    records = [envelope("ONE", heading), envelope("METAR", "SAGR31 LGAT 101420")]
    (folder / "LTAA00000001.ua").write_bytes(b"".join(map(as_record, records)) + b"0" * 10)
    (folder / f"A_{heading.replace(' ', '')}CCA_C_LTAA_2030.txt").write_text("TWO\n")
    (folder / "single.txt").write_text(f"{heading}\r\nONE\r\n", "utf-16")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        sources = socket_source(taken.getsockname()[1])
        async with running(tmp_path, now, listeners=sources) as x:
            states = sorted(each.state for each in await arrived(x, 3))
            assert states == ["duplicate", "relayed", "relayed"]
            headings = {str(each.heading) for each in x.r.received("duty@x.example")}
            assert headings == {heading, f"{heading} CCA"}
            await until(lambda: x.r.problems)
            assert "cannot listen" in x.r.problems.text("relay:socket:down")


def fax_source(port):
    return [{"name": "fax", "host": "127.0.0.1", "port": port, "groups": "duty"}]


async def test_each_new_fax_is_forwarded_once_when_it_is_complete(tmp_path, monkeypatch):
    monkeypatch.setattr(faxes, "POLL_SECONDS", 0.02)
    tiff = to_tiff(document().pages(None))
    async with hfaxd_stub(tmp_path / "out", Phones()) as stub:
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


@pytest.mark.peer
async def test_a_fax_that_real_hylafax_received(tmp_path, monkeypatch):
    monkeypatch.setattr(faxes, "POLL_SECONDS", 0.5)
    with softmodems() as modems, hylafax([modems / "a0"], [modems / "b0"]) as real:
        async with running(tmp_path, clock.now(), fax_servers=fax_source(real.port)) as x:
            await route(real.port).send(document(), job())
            [arrival] = await arrived(x, 1)
            await asyncio.sleep(2)  # further looks find nothing new
            [notice] = x.r.received("duty@x.example")
    assert (arrival.kind, arrival.sender) == ("fax", SENDER_ID)
    assert notice.attachments[0].content.startswith(b"%PDF")


@pytest.mark.peer
async def test_mail_through_real_postfix_and_dovecot(tmp_path):
    # As a milter would, Postfix puts its verdict on top: a pass for the provider's envelope alone.
    checks = (
        f"regexp:{{ {{/@provider.example/ PREPEND Authentication-Results: {PASS}}},"
        " {/./ PREPEND Authentication-Results: mx.test; dkim=none} }"
    )
    with mailservers(smtpd_sender_restrictions=f"check_sender_access {checks}") as servers:

        async def post(made, sender="bounces@provider.example"):
            count = len(servers.mail("relayd"))
            with smtplib.SMTP(servers.host, servers.smtp_port) as smtp:
                smtp.send_message(made, sender)
            await servers.wait_for_mail("relayd", count + 1)

        await post(mail("AN OLD WARNING", results=()))
        login = servers.server("tls") | {"port": servers.imaps_port}
        async with running(tmp_path, clock.now(), mailboxes=[MAILBOX | login]) as x:
            await arrived(x, 1)
            await post(mail("A WARNING"), "forger@evil.example")
            theirs = mail("<p>A WARNING</p>", results=(), subtype="html")
            theirs["X-Relayd-Id"] = "20300310-000000-abcdef"
            await post(theirs)
            relayed = next(each for each in await arrived(x, 3) if each.state == "relayed")
            ours = mail("A WARNING, COME BACK", results=())
            ours["X-Relayd-Id"] = relayed.bulletin
            await post(ours)
            assert sorted((each.state, each.reason) for each in await arrived(x, 4)) == [
                ("held", "it was in the mailbox before relayd first looked"),
                ("held", "mx.test reports no DMARC, DKIM or SPF pass for provider.example"),
                ("ignored", "it is our own mail"),
                ("relayed", ""),
            ]
            assert [m.bulletin.text for m in x.r.received("duty@x.example")] == ["A WARNING\n"]
            assert relayed.hops[-1]["at"] == clock.iso(relayed.at)
