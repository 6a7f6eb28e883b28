"""Run in a network namespace of its own: the wire is cut under two links, with no FIN or RST."""

import asyncio
import subprocess
import time

from relayd.channels.base import Verdict
from tests.channels.gts.rig import gateway, until
from tests.faulty.gts import SocketStub
from tests.lab import needs


def wire(state):
    subprocess.run([needs.program("ip"), "link", "set", "lo", state], check=True)


async def main():
    wire("up")
    async with SocketStub() as stub, gateway(stub.url) as idle, gateway(stub.url) as busy:
        for rig in (idle, busy):
            assert (await rig.send("before")).verdict is Verdict.ACCEPTED
        wire("down")
        cut = time.monotonic()
        assert (await busy.send("into the void")).verdict is Verdict.UNKNOWN
        print(f"a write gave up after {time.monotonic() - cut:.1f} s")
        await until(lambda: idle.doubted)
        print(f"the idle link was found dead after {time.monotonic() - cut:.1f} s")
        assert idle.doubted == busy.doubted == ["before"]
        assert (await busy.send()).verdict is Verdict.ROUTE_DOWN
        wire("up")
        await until(lambda: stub.connections == 4)
        assert len(stub.messages) == 2, "the abandoned write came through after all"
        assert (await busy.send()).verdict is Verdict.ACCEPTED


if __name__ == "__main__":
    links = subprocess.check_output([needs.program("ip"), "-o", "link", "show", "up"])
    assert not links, "this cuts the loopback: run it under `unshare --net`"
    asyncio.run(main())
