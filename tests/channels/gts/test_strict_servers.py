"""Servers and firewalls that allow less than ours do."""

import asyncio
import gc

import asyncssh
import pytest

from relayd.channels.base import Verdict
from relayd.channels.gts import files as uploads
from relayd.channels.gts.stubs import ftp as gts_ftp
from relayd.channels.gts.stubs.ftp import FtpStub
from relayd.channels.gts.stubs.sftp import SftpStub
from tests.channels.gts.rig import envelope, files, gateway
from tests.lab.needs import free_port

RECORD = b"0000004700" + envelope("000")
LEFTOVER = "LTAA00000000.ua.tmp"


def gateway_at(stub):
    keys = {"host_key": stub.host_key} if isinstance(stub, SftpStub) else {}
    return gateway(stub.url, username="me", password=stub.password, **keys)


def ftp_answers(monkeypatch, replies):
    """`replies` gives the stub other answers, by command, for a data port."""
    usual = gts_ftp._Session._answer

    async def answer(self, verb, argument, passive):
        reply = replies(passive.getsockname()[1]).get(f"{verb} {argument}".strip())
        return reply or await usual(self, verb, argument, passive)

    monkeypatch.setattr(gts_ftp._Session, "_answer", answer)


@pytest.mark.parametrize("server", [FtpStub, SftpStub])
@pytest.mark.parametrize("left_over", [True, False])
async def test_a_leftover_that_may_not_be_overwritten_is_passed_by(
    tmp_path, monkeypatch, server, left_over
):
    usual = asyncssh.SFTPServer.open

    def open_others(self, path, *how):
        if path.endswith(LEFTOVER.encode()):
            raise asyncssh.SFTPPermissionDenied("denied")
        return usual(self, path, *how)

    monkeypatch.setattr(asyncssh.SFTPServer, "open", open_others)
    ftp_answers(monkeypatch, lambda _: {f"STOR {LEFTOVER}": "550 denied"})
    if left_over:
        (tmp_path / LEFTOVER).write_bytes(b"half")
    async with server(tmp_path) as stub, gateway_at(stub) as rig:
        outcome = await rig.send()
    if left_over:
        assert files(tmp_path) == {LEFTOVER: b"half", "LTAA00000001.ua": RECORD}
    else:
        assert (outcome.verdict, files(tmp_path)) == (Verdict.ROUTE_DOWN, {})
        assert "denied" in outcome.detail


async def test_pasv_is_tried_where_the_port_of_epsv_cannot_be_reached(tmp_path, monkeypatch):
    ftp_answers(
        monkeypatch,
        lambda port: {
            "EPSV": f"229 Passive (|||{free_port()}|)",
            "PASV": f"227 Passive (127,0,0,1,{port // 256},{port % 256})",
        },
    )
    async with FtpStub(tmp_path) as stub, gateway_at(stub) as rig:
        await rig.send()
    assert files(tmp_path) == {"LTAA00000000.ua": RECORD}


async def test_a_long_bulletin_arrives_whole_by_sftp(tmp_path):
    text = "".join(f"LINE {number}\n" for number in range(9000))
    async with SftpStub(tmp_path) as stub, gateway_at(stub) as rig:
        await rig.send(text=text)
    assert text.replace("\n", "\r\r\n").encode() in files(tmp_path)["LTAA00000000.ua"]


async def test_an_sftp_write_that_stalls_leaves_no_task_behind(tmp_path, monkeypatch):
    complaints, released = [], asyncio.Event()

    async def stall(*_):
        await released.wait()
        return 0

    monkeypatch.setattr(asyncssh.SFTPServer, "write", stall)
    monkeypatch.setattr(uploads, "UPLOAD_DEADLINE", 1)
    asyncio.get_running_loop().set_exception_handler(lambda _, why: complaints.append(why))
    async with SftpStub(tmp_path) as stub, gateway_at(stub) as rig:
        assert (await rig.send()).verdict is Verdict.ROUTE_DOWN
    released.set()
    await asyncio.sleep(0.1)
    gc.collect()
    assert not complaints
