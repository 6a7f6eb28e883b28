"""A GTS feed as it really is: noise, damage, segments, and a daemon that stops in the middle."""

import asyncio
import fcntl
import random
import signal
import socket
import sqlite3
import struct
import termios
from contextlib import closing, suppress

import pytest

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.daemon.supervisor import source_services
from relayd.relay import intake
from relayd.sources.gts import listener
from tests.harness import EPOCH, on_virtual_clock
from tests.lab import needs
from tests.live import Site, wait_for
from tests.relay.kit import DUTY, HARBOURS, HEADING, dropped, envelope, frame, message, relay
from tests.sources.kit import arrived, link, running, socket_source, until

WATCH = envelope(message())
SYNOP = "AAXX 10141\n16716 32970 10202=\n"
NOISE = random.Random(1).randbytes(1_200_000)


def routine(number):
    return frame(envelope(SYNOP, "SMGR01 LGAT 101400", f"{number % 1000:03}"))


def chart(size):
    return b"\x01\r\r\n001\r\r\nHTXA50 EGRR 101200\r\r\nGRIB" + NOISE[:size] + b"\r\r\n\x03"


async def fed(x, port, data, count=1):
    _, peer = await link(port)
    peer.write(data)
    try:
        return await arrived(x, count)
    finally:
        peer.close()


@pytest.fixture
def port():
    return needs.free_port()


@pytest.mark.parametrize(
    "data",
    [
        b"%08dBI" % len(chart(1_200_000)) + chart(1_200_000) + frame(WATCH),
        b"%08dBI" % (len(WATCH) + 1) + WATCH.replace(b"7.1", b"7.1\0"),
        b"00005000AN" + routine(1)[10:] + frame(WATCH),
        b"0000x0#0AN" + routine(1)[10:] + frame(WATCH),
        b"%08dAN" % (len(WATCH) - 150) + WATCH,
        b"%08dAN" % (len(WATCH) + 150) + WATCH,
        b"0000000000" + WATCH,
    ],
    ids=["huge chart", "NUL in BI", "swallowed", "bad prefix", "short", "long", "no prefix"],
)
async def test_a_watch_goes_out_whole_whatever_is_around_it(tmp_path, port, data):
    async with running(tmp_path, listeners=socket_source(port)) as x:
        assert [each.state for each in await fed(x, port, data)] == ["relayed"]
        [out] = x.r.received("duty@x.example")
        assert out.bulletin.text.split() == message().split()


async def test_noise_leaves_no_record_and_every_near_miss_is_held(tmp_path, port, monkeypatch):
    monkeypatch.setattr(intake, "UNTRUSTED_A_DAY", 1)
    misses = [
        envelope("NO WORD THAT WE KNOW", "WEME41 LTAA 101425"),
        envelope(message(), "WFME40 LTAA 101425"),
        envelope(message(), "WEME4O LTAA 1014"),
    ]
    storm = envelope("SEVERE THUNDERSTORM WATCH", "WWUS20 KWNS 101425")
    data = b"".join(map(routine, range(300))) + b"".join(map(frame, [storm, *misses]))
    async with running(tmp_path, listeners=socket_source(port)) as x:
        found = await fed(x, port, data, 3)
        assert {(each.state, each.raw) for each in found} == {("held", raw) for raw in misses}
    async with relay(tmp_path) as x:
        counts = await x.r.journal.read(lambda tx: tx.own("relay:traffic:socket"))
        assert counts["unrelated"] == 301
        assert await dropped(x.r.journal) == {"unrelated": 301}


async def test_a_message_without_etx_is_held_until_the_whole_comes(tmp_path, port, monkeypatch):
    monkeypatch.setattr(listener, "STALL_SECONDS", 0.05)
    cut = WATCH[: WATCH.index(b"7.1") + 1]
    async with running(tmp_path, listeners=socket_source(port)) as x:
        _, peer = await link(port)
        peer.write(frame(cut))
        [held] = await arrived(x, 1)
        assert (held.state, "ETX" in held.reason, x.sent()) == ("held", True, [])
        peer.write(frame(WATCH))
        await arrived(x, 2)
        async with asyncio.timeout(60):
            while {each.state for each in await x.arrivals()} != {"duplicate", "relayed"}:
                await asyncio.sleep(0.02)
        assert x.sent() == ["duty"]
        peer.close()


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        ([7, 8, 12], "012 came after 008, so 3"),
        ([998, 999, 0, 1, 2], None),
        ([998, 999, 1, 2, 0, 1], None),
        ([5, 6, 7, 5, 6, 7, 8], None),
        ([998, 3], "003 came after 998"),
    ],
)
async def test_a_gap_in_the_numbers_is_reported_even_across_a_restart(
    tmp_path, port, numbers, words
):
    for count, part in enumerate((numbers[:-1], numbers[-1:]), 1):
        unnumbered = frame(f"{HEADING}\nNIL={'=' * count}".encode())
        async with running(tmp_path, listeners=socket_source(port)) as x:
            await fed(x, port, b"".join(map(routine, part)) + unnumbered, count)
            said = x.r.problems.text("relay:socket:gap")
    assert words in said if words else said is None


@pytest.mark.parametrize("text", ["NIL=\n", "nil\n", "TSUNEA\nNIL =\n"])
@on_virtual_clock
async def test_nil_is_no_bulletin(tmp_path, text):
    async with relay(tmp_path) as x:
        assert ((await x.take(envelope(text))).state, x.sent()) == ("ignored", [])
        assert (await x.take(envelope("NIL DAMAGE SO FAR. LEAVE THE BEACH\n"))).state == "relayed"


@on_virtual_clock
async def test_a_fault_of_ours_holds_the_text(tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "route", lambda *_: 1 / 0)
    async with relay(tmp_path) as x:
        arrival = await x.take(WATCH)
        assert (arrival.state, arrival.raw) == ("held", WATCH)


def segments(**how):
    """The second names Bari, which the first gives no reason to call."""
    text = message(points=("GREECE - PYLOS", "ITALY - BARI", "GREECE - CHANIA"), **how)
    one, two = text.index("ITALY - BARI"), text.index("GREECE - CHANIA")
    parts = {"PAA": text[:one], "PAB": text[one:two], "PZC": text[two:]}
    return [envelope(part, f"{HEADING} {bbb}") for bbb, part in parts.items()]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (0, 2, 1, 1, 0)])
@on_virtual_clock
async def test_segments_share_their_audience(tmp_path, order):
    async with relay(tmp_path, HARBOURS) as x:
        for number in order:
            await x.take(segments()[number])
        for name in ("pylos", "bari"):
            got = [each.heading.bbb for each in x.r.received(f"{name}@x.example")]
            assert sorted(got) == ["PAA", "PAB", "PZC"]
        # While the table is not whole, a later segment may still name Rhodes.
        assert x.sent().count("rhodes") == (3 if order[0] == 0 else 0)
        assert "held" not in {each.state for each in await x.arrivals()}


@on_virtual_clock
async def test_no_segment_of_an_exercise_is_real(tmp_path):
    first, middle, last = segments(kind="EXERCISE")
    async with relay(tmp_path, DUTY, HARBOURS | {"modes": "real"}) as x:
        assert ((await x.take(middle)).state, x.sent()) == ("held", [])
        await x.take(first)
        await x.take(last)
        entries = [await x.r.entry(each.bulletin) for each in await x.arrivals()]
        assert [(each.mode, each.level) for each in entries] == [(Mode.EXERCISE, "watch")] * 3
        assert {each.bulletin.mode for each in x.r.received("duty@x.example")} == {Mode.EXERCISE}
        assert x.sent() == ["duty"] * 3


async def test_the_case_s_exercise_in_three_segments(tmp_path, port):
    data = needs.shared("cases/gts/exercise-in-three-segments.bin").read_bytes()
    now = EPOCH.replace(2026, 12, 22, 10, 25)
    async with running(tmp_path, now, listeners=socket_source(port)) as x:
        await fed(x, port, data, 3)
        got = [(each.heading.bbb, each.bulletin.mode) for each in x.r.received("duty@x.example")]
    assert got == [(bbb, Mode.EXERCISE) for bbb in ("PAA", "PAB", "PZC")]


@on_virtual_clock
async def test_a_missing_segment_is_reported(tmp_path):
    first, _, last = segments()
    async with relay(tmp_path) as x:
        await x.take(first)
        await x.take(last)
        await asyncio.sleep(intake.SEGMENT_SECONDS + 1)
        assert HEADING in x.r.problems.text("relay:gts:segments")


@on_virtual_clock
async def test_no_segment_is_missing_if_they_come_by_several_sources_and_across_a_reload(tmp_path):
    async with relay(tmp_path) as x:
        for name, raw in zip(("gts", "mail", "gts"), segments(), strict=True):
            services = source_services(x.r.queue.setup.config, x.r.queue, x.r.problems)
            its_intake, _ = services[f"relay:{name}"].arguments()
            await its_intake.take(intake.Incoming(repr(raw), name, "folder", "peer", EPOCH, raw))
        await asyncio.sleep(intake.SEGMENT_SECONDS + 1)
        assert [each.state for each in await x.arrivals()] == ["relayed"] * 3
        assert list(x.r.problems) == []


async def test_the_cases_files(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for path in needs.shared("cases/gts").iterdir():
        if not path.name.startswith("exercise"):
            (folder / path.name).write_bytes(path.read_bytes())
    (folder / "many.a").write_bytes(WATCH * 10_001)
    async with running(tmp_path, EPOCH.replace(2026, 12, 22, 10, 25), max_age=3e7) as x:
        found = sorted((each.sender[:6], each.state, each.mode) for each in await arrived(x, 5))
        await until(lambda: x.r.problems.text("relay:gts:refused"))
    assert found == [
        ("LTAA00", "held", "real"),
        ("socket", "relayed", "real"),
        ("zczc-e", "relayed", "exercise"),
        ("zczc-e", "relayed", "real"),
        ("zczc-s", "relayed", "real"),
    ]


async def test_a_whole_file_does_not_wait_to_be_quiet(tmp_path, monkeypatch):
    monkeypatch.setattr("relayd.sources.folder.QUIET_SECONDS", 1000)
    (folder := tmp_path / "in").mkdir()
    (folder / "growing.a").write_bytes(envelope(message(2))[:-30])
    (folder / "whole.a").write_bytes(routine(1) + frame(WATCH))
    async with running(tmp_path, clock.now(), max_age=3e7) as x:
        assert [each.sender for each in await arrived(x, 1)] == ["whole.a"]


CONFIG = """
[gts]
alert_heading = "WEME40 LGAT"
gateways = [{{ url = "file:out" }}]
[relay]
max_age = {max_age}
rules = [{{ channels = "gts" }}]
[[relay.listeners]]
name = "gts"
host = "127.0.0.1"
port = {port}
peers = "127.0.0.1"
headings = "{headings}"
"""


def test_what_tcp_acknowledged_survives_reloads_and_a_stop(tmp_path, port):
    site = Site(tmp_path, CONFIG.format(port=port, max_age=3600, headings="WE* LTAA"))
    sent = []

    def connect():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port))

    def burst(peer):
        for _ in range(12):
            heading = f"WEME40 LTAA {clock.now():%d%H%M}"
            sent.append(envelope(f"TSUNAMI {len(sent)} END\n" + "X" * 4000, heading))
        peer.sendall(b"".join(map(frame, sent[-12:])))
        wait_for(lambda: fcntl.ioctl(peer, termios.TIOCOUTQ, bytes(4)) == struct.pack("i", 0))

    def reload(daemon, **keys):
        count = len(daemon.log("reloaded"))
        site.write("relayd.toml", CONFIG.format(port=port, **keys))
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: len(daemon.log("reloaded")) > count)

    with site.daemon() as daemon:
        with wait_for(connect) as peer:
            burst(peer)
            reload(daemon, max_age=7200, headings="WE* LTAA")
            burst(peer)
            assert len(daemon.log("relay_listening")) == 1
            reload(daemon, max_age=7200, headings="WEME* LTAA")
            wait_for(lambda: len(daemon.log("relay_listening")) == 2)
        with connect() as peer, connect() as other:
            daemon.process.send_signal(signal.SIGSTOP)  # the kernel acknowledges all the same
            burst(peer), burst(other)
            with connect() as not_yet_accepted:
                burst(not_yet_accepted)
                daemon.process.terminate()
                daemon.process.send_signal(signal.SIGCONT)
                assert daemon.process.wait(120) == 0
    with closing(sqlite3.connect(tmp_path / "state/journal.db")) as sql:
        kept = sql.execute("SELECT raw FROM arrivals WHERE state = 'relayed'").fetchall()
    assert sorted(raw for (raw,) in kept) == sorted(sent)
