"""Name look-ups: a slow name server, a dead one, and a restart while it is dead."""

import socket
import time

import pytest

from relayd.channels.base import Verdict
from relayd.channels.gts import tcp
from relayd.net import lookup
from tests.channels.gts.rig import gateway
from tests.faulty.gts import SocketStub
from tests.live import Site, wait_for
from tests.peers import roster

# Knows every name as loopback, until the file `dns-dead` is there. Then it never answers.
NAME_SERVER = """
import os, socket, time

def getaddrinfo(host, *arguments, real=socket.getaddrinfo, **keys):
    if str(host).endswith(".test"):
        while os.path.exists("dns-dead"):
            time.sleep(0.1)
        host = "127.0.0.1"
    return real(host, *arguments, **keys)

socket.getaddrinfo = getaddrinfo
"""


def answer_after(monkeypatch, seconds):
    def slow(host, *arguments, real=socket.getaddrinfo, **keys):
        time.sleep(seconds)
        return real("127.0.0.1", *arguments, **keys)

    monkeypatch.setattr(socket, "getaddrinfo", slow)


def test_every_channel_sends_after_a_restart_with_the_dns_dead(tmp_path, far):
    site = Site(tmp_path, far.config().replace("127.0.0.1", "peer.test"), roster(2))
    site.write("sitecustomize.py", NAME_SERVER)
    site.env["PYTHONPATH"] = str(tmp_path)
    with site.daemon():
        wait_for((tmp_path / "state" / lookup.FILE_NAME).exists)
    site.write("dns-dead", "")
    sent = site.json("send", "bulletin.txt")
    assert {(d["channel"], d["state"]) for d in sent["deliveries"]} == {
        (channel, "delivered") for channel in ("email", "fax", "gts")
    }


async def test_a_slow_look_up_takes_none_of_the_connections_deadline(monkeypatch):
    monkeypatch.setattr(tcp, "CONNECT_DEADLINE", 1)
    async with SocketStub() as stub, gateway(f"tcp://slow.test:{stub.port}") as rig:
        answer_after(monkeypatch, 1.2)
        assert (await rig.route.probe()).verdict is Verdict.ACCEPTED


async def test_an_answer_that_comes_after_the_deadline_serves_the_next_attempt(monkeypatch):
    answer_after(monkeypatch, 0.5)
    monkeypatch.setattr(lookup, "DEADLINE", 0.01)
    with pytest.raises(socket.gaierror, match="no name server answered"):
        await lookup.resolve("late.test", 25)
    monkeypatch.setattr(lookup, "DEADLINE", 60)
    assert [each[4] for each in await lookup.resolve("late.test", 25)] == [("127.0.0.1", 25)]


@pytest.mark.parametrize("content", [b"", b"[1]", b'{"a": 5}', b'{"a": ["b"]}', b"\xff"])
def test_a_damaged_file_of_addresses_is_written_anew(tmp_path, monkeypatch, content):
    answer_after(monkeypatch, 0)
    (file := tmp_path / lookup.FILE_NAME).write_bytes(content)
    with lookup.keep_in(tmp_path):
        assert socket.getaddrinfo(f"n{content.hex()}.test", 80)[0][4] == ("127.0.0.1", 80)
        wait_for(lambda: b"127.0.0.1" in file.read_bytes())
