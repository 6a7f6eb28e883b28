"""Servers and readers that others wrote."""

import asyncio
import sys
from types import SimpleNamespace

import pytest

from relayd.channels.base import Verdict
from relayd.channels.gts import ftp
from tests.channels.gts.rig import HEADING, envelope, files, gateway, until
from tests.lab import eccodes, ftpd, sshd

pytestmark = pytest.mark.peer

LONG = "SEA LEVEL READING\n" * 12_000


async def check_uploads(rig, inbox):
    """The first name is taken by a file that the gateway has not yet read."""
    (inbox / "LTAA00000000.ua").write_bytes(b"not yet read")
    outcomes = [await rig.route.probe(), await rig.send(), await rig.send(text=LONG)]
    assert [each.verdict for each in outcomes] == [Verdict.ACCEPTED] * 3, outcomes
    stored = files(inbox)
    assert stored.pop("LTAA00000002.ua").count(b"SEA LEVEL READING\r\r\n") == 12_000
    assert stored == {
        "LTAA00000000.ua": b"not yet read",
        "LTAA00000001.ua": b"0000004700" + envelope("000"),
    }
    assert eccodes.headings(inbox / "LTAA00000001.ua") == [HEADING]


async def check_down(url, keys, words):
    async with gateway(url, **keys) as rig:
        outcome = await rig.send()
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert words in outcome.detail


def ftp_access(server, tls):
    keys = {"username": server.username, "password": server.password}
    url = f"{'ftps' if tls else 'ftp'}://127.0.0.1:{server.port}/in"
    return url, keys | ({"ca_file": server.ca_file} if tls else {})


def sftp_access(server):
    keys = {"username": server.username, "key_file": server.key_file, "host_key": server.host_key}
    return f"sftp://127.0.0.1:{server.port}", keys


async def test_openssh_takes_files(tmp_path):
    with sshd.sshd(tmp_path) as server:
        url, keys = sftp_access(server)
        (server.home / "in").mkdir()
        async with gateway(f"{url}/~/in", **keys) as rig:
            await check_uploads(rig, server.home / "in")
        hosts = tmp_path / "known_hosts"
        hosts.write_text(f"# hub\r\n[127.0.0.1]:{server.port} {server.host_key}\r\n", "utf-16")
        keys |= {"host_key": (), "known_hosts": hosts}
        async with gateway(f"{url}{server.home}", **keys) as rig:
            await rig.send()
        assert (server.home / "LTAA00000000.ua").exists()


async def test_openssh_takes_files_in_a_folder_that_shows_nothing(tmp_path):
    with sshd.sshd(tmp_path, sftp_options="-p open,write,close,rename,realpath") as server:
        url, keys = sftp_access(server)
        (inbox := server.home / "in").mkdir()
        (inbox / "LTAA00000000.ua").write_bytes(b"not yet read")
        async with gateway(f"{url}/~/in", **keys) as rig:
            outcomes = [await rig.route.probe(), await rig.send(), await rig.send()]
    assert [each.verdict for each in outcomes] == ["accepted", "route_down", "accepted"]
    assert files(inbox)["LTAA00000000.ua"] == b"not yet read"
    assert files(inbox)["LTAA00000001.ua"] == b"0000004700" + envelope("000")


async def test_openssh_trouble_is_a_route_down(tmp_path):
    with sshd.sshd(tmp_path, sftp_options="-P rename") as server:
        url, keys = sftp_access(server)
        other = sshd.make_key(tmp_path / "other")
        (tmp_path / "empty").touch()
        unlisted = {"host_key": (), "known_hosts": tmp_path / "empty"}
        await check_down(url, keys | {"host_key": other}, "not the known one")
        await check_down(url, keys | unlisted, "not the known one")
        await check_down(url, keys | {"key_file": tmp_path / "other"}, "Permission denied")
        await check_down(url, keys | {"key_file": tmp_path / "other.pub"}, "give the private key")
        await check_down(f"{url}/~/none", keys, "no folder")
        assert files(server.home) == {}
        await check_down(url, keys, "renaming")
        assert list(files(server.home)) == ["LTAA00000000.ua.tmp"]


async def test_a_key_may_have_a_passphrase(tmp_path):
    with sshd.sshd(tmp_path, passphrase="open sesame") as server:
        url, keys = sftp_access(server)
        async with gateway(url, **keys, key_passphrase="open sesame") as rig:
            outcome = await rig.send()
        assert outcome.verdict is Verdict.ACCEPTED, outcome


@pytest.mark.parametrize("tls", [False, True])
async def test_pyftpdlib_takes_files(tmp_path, tls):
    with ftpd.pyftpdlib(tmp_path, tls) as server:
        url, keys = ftp_access(server, tls)
        async with gateway(url, **keys) as rig:
            await check_uploads(rig, server.inbox)
        if not tls:
            await check_down(url.replace("ftp", "ftps"), keys, "AUTH")  # never falls back to clear


@pytest.mark.parametrize(("tls", "implicit"), [(False, False), (True, False), (True, True)])
async def test_vsftpd_takes_files(monkeypatch, tls, implicit):
    with ftpd.vsftpd(tls, implicit) as server:
        if implicit:
            monkeypatch.setattr(ftp, "IMPLICIT_TLS_PORT", server.port)
        url, keys = ftp_access(server, tls)
        async with gateway(url, **keys) as rig:
            await check_uploads(rig, server.inbox)


async def test_ftp_trouble_is_a_route_down(tmp_path):
    with ftpd.pyftpdlib(tmp_path, tls=True, permissions="elrw") as server:
        url, keys = ftp_access(server, tls=True)
        await check_down(url, keys | {"ca_file": None}, "certificate verify failed")
        await check_down(url.replace("127.0.0.1", "localhost"), keys, "mismatch")
        await check_down(url, keys | {"ca_file": __file__}, "no certificate")
        await check_down(url, keys | {"password": "wrong"}, "530")
        await check_down(f"{url}/none", keys, "550")
        await check_down(url, keys, "renaming")
        assert list(files(server.inbox)) == ["LTAA00000000.ua.tmp"]


async def test_eccodes_reads_what_a_socket_carried(tmp_path):
    capture = tmp_path / "capture"

    async def keep(reader, writer):
        capture.write_bytes(await reader.read())
        writer.close()

    headings = [HEADING, f"{HEADING} RRA", "WEME42 LTAA 010005 CCA"]
    async with await asyncio.start_server(keep, "127.0.0.1", 0) as server:
        async with gateway(f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}") as rig:
            for heading in headings:
                await rig.send(heading=heading, text="A\r\r\n\x03\x01\r\r\n002\r\r\nB")
        await until(capture.exists)
    assert (eccodes.count(capture), eccodes.headings(capture)) == (3, headings)


async def test_sarracenia_follows_our_lengths(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["sr3"])
    config = pytest.importorskip("sarracenia.config", reason="metpx-sr3 is not installed")
    from sarracenia.flowcb.filter.wmo00_split import Wmo00_split

    async with gateway((tmp_path / "out").as_uri(), sequence_digits=5) as rig:
        await rig.send()
        await rig.send(heading=f"{HEADING} CCA", text="CORRECTED")

    class Arrival(dict):
        def getContent(self, options):
            return b"".join(content for _, content in sorted(files(tmp_path / "out").items()))

    options = config.no_file_config()
    splitter = Wmo00_split(options)
    splitter.o.wmo00_work_directory, splitter.o.wmo00_tree = str(tmp_path / "split"), False
    splitter.o.wmo00_encapsulate = False
    splitter.after_accept(SimpleNamespace(incoming=[Arrival(baseUrl="file:", relPath="x")]))
    assert sorted(files(tmp_path / "split").values()) == [
        b"WEME40 LTAA 101430\r\r\nTSUNAMI TEST\r\r\n",
        b"WEME40 LTAA 101430 CCA\r\r\nCORRECTED\r\r\n",
    ]
