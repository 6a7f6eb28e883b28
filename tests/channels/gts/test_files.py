import asyncio
import threading
from contextlib import closing, suppress

import pytest

from relayd.channels.base import Verdict
from relayd.channels.gts import files as uploads
from tests.channels.gts.rig import envelope, files, gateway, until

GENERAL = "A_WEME40LTAA101430_C_LTAA_20260310143005"


@pytest.mark.parametrize(
    ("keys", "name", "content"),
    [
        ({}, "LTAA00000000.ua", b"0000004700" + envelope("000")),
        ({"file_content": "envelope", "sequence_digits": 5}, "LTAA00000000.ua", envelope("00000")),
        ({"file_names": "general"}, f"{GENERAL}.txt", envelope("000")[10:-1]),
        (
            {"file_names": "general", "file_content": "text"},
            f"{GENERAL}.txt",
            b"TSUNAMI TEST\r\r\n",
        ),
    ],
)
async def test_names_and_contents(tmp_path, keys, name, content):
    async with gateway(tmp_path.as_uri(), **keys) as rig:
        outcome = await rig.send()
    assert (outcome.verdict, outcome.facts["file"]) == (Verdict.ACCEPTED, name)
    assert files(tmp_path) == {name: content}


@pytest.mark.parametrize(
    ("style", "taken", "free"),
    [
        ("accumulated", "LTAA00000000.ua", "LTAA00000001.ua"),
        ("general", f"{GENERAL}.txt", f"{GENERAL}_2.txt"),
    ],
)
async def test_no_file_is_overwritten_and_a_crash_leaves_no_obstacle(tmp_path, style, taken, free):
    (tmp_path / taken).write_bytes(b"not yet read")
    (tmp_path / f"{free}.tmp").write_bytes(b"half")
    async with gateway(tmp_path.as_uri(), file_names=style) as rig:
        await rig.send()
    assert files(tmp_path).keys() == {taken, free}
    assert files(tmp_path)[taken] == b"not yet read"


async def test_a_folder_is_made_at_first_but_not_after_it_vanished(tmp_path):
    folder = tmp_path / "out"
    async with gateway(folder.as_uri()) as rig:
        assert (await rig.route.probe()).verdict is Verdict.ACCEPTED
        folder.rmdir()
        assert (await rig.send()).verdict is Verdict.ROUTE_DOWN
    assert not folder.exists() and not rig.counters


async def test_a_failed_write_burns_no_number(tmp_path):
    obstacle = tmp_path / "LTAA00000000.ua.tmp"
    obstacle.mkdir()
    async with gateway(tmp_path.as_uri()) as rig:
        assert (await rig.send()).verdict is Verdict.ROUTE_DOWN
        obstacle.rmdir()
        await rig.send()
    assert files(tmp_path) == {"LTAA00000000.ua": b"0000004700" + envelope("000")}


@pytest.mark.parametrize(
    ("step", "verdict"), [("_write", Verdict.ROUTE_DOWN), ("_rename", Verdict.UNKNOWN)]
)
async def test_a_mount_that_hangs_meets_the_deadline(tmp_path, monkeypatch, step, verdict):
    reached, freed = threading.Event(), threading.Event()
    monkeypatch.setattr(uploads, step, lambda *_: (reached.set(), freed.wait()))
    monkeypatch.setattr(uploads.os, "fsync", lambda _: None)
    monkeypatch.setattr(uploads, "UPLOAD_DEADLINE", 2)
    async with gateway(tmp_path.as_uri()) as rig:
        outcome = await rig.send()
    await until(reached.is_set)
    freed.set()
    assert outcome.verdict is verdict


@pytest.mark.parametrize("scheme", ["ftp", "ftps", "sftp"])
@pytest.mark.parametrize(
    "greeting",
    [
        b"",
        b"\xff\x00\x1b[2J\r\n\r\n",
        b"220-on\r\n" * 20_000,
        b"2" * 100_000,
        b"220 \r\n530 hush\r\n",
    ],
    ids=["silence", "garbage", "endless", "long", "echo"],
)
async def test_a_server_that_misbehaves_is_down(monkeypatch, tmp_path, scheme, greeting):
    async def greet(reader, writer):
        writer.write(greeting)
        with closing(writer), suppress(ConnectionError):
            await reader.read()

    monkeypatch.setattr(uploads, "LOGIN_DEADLINE", 0.3)
    (tmp_path / "hosts").touch()
    keys = {"known_hosts": tmp_path / "hosts"} if scheme == "sftp" else {}
    async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
        url = f"{scheme}://me:hush@127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with gateway(url, **keys) as rig:
            outcome = await rig.send()
    assert outcome.verdict is Verdict.ROUTE_DOWN and not rig.counters
    assert outcome.detail.isprintable() and "hush" not in outcome.detail
