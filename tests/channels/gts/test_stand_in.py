import subprocess
import sys
from contextlib import AsyncExitStack

from relayd.channels.base import Verdict
from relayd.channels.gts import SPEC
from relayd.channels.spec import DryRun
from tests.channels.gts.rig import Rig, envelope, settings, until


async def test_every_link_is_replaced_by_a_stub_of_its_kind(tmp_path):
    live, out = tmp_path / "live", tmp_path / "out"
    (pem := tmp_path / "real").touch()
    login = {"username": "real", "password": "real-secret"}
    real = settings(
        {"url": "tcp://gts.example:10040", "backup": live.as_uri(), "name": "../hub"},
        {"url": "sftp://gts.example", "backup": "sftp://b.example", "known_hosts": pem, **login},
        {"url": "ftps://gts.example", "backup": "ftps://b.example", "ca_file": pem, **login},
        {"url": "ftp://real:real-secret@gts.example/in", "file_names": "general"},
    )
    async with AsyncExitStack() as stack:
        dry = await SPEC.stand_in(real, DryRun(stack, out))
        for before, after in zip(real.gateways, dry.gateways, strict=True):
            assert after.name == before.name
            assert [e.scheme for e in after.endpoints] == [e.scheme for e in before.endpoints]
            assert {each.host for each in after.endpoints} <= {"127.0.0.1", ""}
            assert "real" not in after.model_dump_json() and after.password is None
        rig = Rig(dry)
        stack.push_async_callback(rig.close)
        outcomes = [await rig.send(route=number) for number in range(7)]
        assert {outcome.verdict for outcome in outcomes} == {Verdict.ACCEPTED}, outcomes
        await until(lambda: [path.read_bytes() for path in out.rglob("*.gts")] == [envelope("000")])
    arrived = [path.read_bytes() for path in out.glob("gts/*/*")]
    assert [b"TSUNAMI TEST" in content for content in arrived] == [True] * 7
    assert not live.exists()


def test_a_socket_gateway_loads_no_ssh_or_ftp_library():
    script = """
import sys, relayd.channels.gts.stubs.tcp
from relayd.channels.gts.channel import GtsChannel, GtsSettings
gateway = {"url": "tcp://gts.example:1", "backup": "file:out"}
GtsChannel(GtsSettings(alert_heading="WEME40 LTAA", gateways=[gateway]), None, None)
print([name for name in ("asyncssh", "aioftp", "cryptography") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script]) == b"[]\n"
