"""The GTS socket and folder, on real sockets and files."""

import asyncio
import socket
from contextlib import suppress

from relayd import clock
from relayd.formats.wmo import as_record
from relayd.sources.gts import listener
from tests.lab.needs import free_port
from tests.relay.kit import dropped, envelope, frame, message
from tests.sources.kit import arrived, link, running, socket_source, until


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
        await x.supervisor.apply({})
        assert await dropped(x.r.journal) == {"flood": 1}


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
