"""A host is cut off from the database, in network namespaces of our own."""

import os
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from tests.dispatch.hosts.test_daemons import finished, submit
from tests.harness import bulletin
from tests.lab import needs
from tests.lab.postgresql import postgresql
from tests.live import Site, wait_for

DATABASE, SOUTH = "192.0.2.1", "192.0.2.2"


@contextmanager
def two_sites():
    """Two namespaces joined by one cable. Yields the command prefix of each."""
    ip = needs.program("ip")
    needs.root("ip netns")
    names = [f"relayd-{os.getpid()}-{side}" for side in ("north", "south")]
    with ExitStack() as stack:
        for name in names:
            subprocess.run([ip, "netns", "add", name], check=True)
            stack.callback(subprocess.run, [ip, "netns", "delete", name])
        cable = ["link", "add", "wan", "type", "veth", "peer", "name", "wan", "netns", names[1]]
        subprocess.run([ip, "-n", names[0], *cable], check=True)
        for name, address in zip(names, (DATABASE, SOUTH), strict=True):
            for command in (f"addr add {address}/24 dev wan", "link set wan up", "link set lo up"):
                subprocess.run([ip, "-n", name, *command.split()], check=True)
        yield [[ip, "netns", "exec", name] for name in names]


@pytest.mark.peer
def test_both_sides_of_a_partition_send_and_end_with_one_record(tmp_path):
    gateway = tmp_path / "gateway"
    with ExitStack() as stack:
        prefixes = stack.enter_context(two_sites())
        server = stack.enter_context(postgresql(DATABASE, prefixes[0]))
        database, sites = server.database(DATABASE), []
        for name, prefix in zip(("north", "south"), prefixes, strict=True):
            config = f"""
                database = "{database}"
                host_name = "{name}"
                [gts]
                alert_heading = "WEME40 XXXX"
                gateways = [{{ url = "file://{gateway}/{name}", name = "hub" }}]
            """
            sites.append(Site(tmp_path / name, config))
            stack.enter_context(sites[-1].daemon(prefix=prefix))
        north, south = sites
        finished(south, submit(north, bulletin(1)))

        # With the cable cut, the packets of south vanish without an answer.
        subprocess.run(
            [*prefixes[0], needs.program("ip"), "link", "set", "wan", "down"], check=True
        )
        ids = [submit(south, bulletin(2, origin="1300")), submit(north, bulletin(3, origin="1200"))]
        (alone,) = finished(south, ids[0])
        assert (alone["state"], alone["possible_duplicate"]) == ("delivered", True)
        assert "the database cannot be reached" in south.run("status").stdout
        wait_for(lambda: "host south has been down" in north.run("status").stdout)

        subprocess.run([*prefixes[0], needs.program("ip"), "link", "set", "wan", "up"], check=True)
        for id in ids:
            assert finished(north, id) == finished(south, id)
        wait_for(lambda: north.json("status")["problems"] == south.json("status")["problems"] == [])
    texts = [path.read_bytes() for path in gateway.rglob("*.ua")]
    assert sorted(text.split(b"NUMBER ")[1][:3] for text in texts) == [b"001", b"002", b"003"]
