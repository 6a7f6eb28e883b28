"""Sending goes on while a command ends, a directory server is slow, or a route is replaced."""

import signal

from relayd.cli.client import Client
from relayd.stubs.phones import Ring
from tests.harness import bulletin
from tests.live import Site, wait_for
from tests.peers import roster

SLOW_DIRECTORY = """
import os, pwd, time

def getpwuid(uid, real=pwd.getpwuid):
    while os.path.exists("directory-hangs"):
        time.sleep(0.02)
    return real(uid)

pwd.getpwuid = getpwuid
"""


def states(client, id):
    return [each["state"] for each in client.get("bulletins", id)["deliveries"]]


def test_no_wait_stays_when_the_engine_is_another_commands_and_takes_over(tmp_path, far, start):
    config = far.config(lines=1).replace("retry_delay = 0.2", "retry_delay = 2\nattempts = 10")
    site = Site(tmp_path, config, roster(2))
    site.write("real.txt", bulletin())
    far.phones.scripts["0100"] = [Ring.BUSY]  # so the first command runs until it is stopped
    first = start(
        site, "first", "send", "bulletin.txt", "--channel", "fax", "--group", "Agency 000"
    )
    wait_for(far.calls)
    second = start(site, "second", "send", "real.txt", "--channel", "fax", "--no-wait")
    wait_for(lambda: "sends it and waits" in (tmp_path / "second.log").read_text())
    first.send_signal(signal.SIGINT)
    wait_for(lambda: "Letting the calls" in (tmp_path / "first.log").read_text())
    assert first.wait(60) != 0
    far.phones.scripts.clear()
    assert second.wait(60) == 0, (tmp_path / "second.log").read_text()
    # Only a command that runs an engine logs its deliveries.
    assert '"event": "delivered"' in (tmp_path / "second.log").read_text()
    real = site.json("status", "last")
    assert (real["mode"], [d["state"] for d in real["deliveries"]]) == ("real", ["delivered"] * 2)


def test_a_user_name_look_up_that_hangs_delays_no_send(tmp_path, far):
    site = Site(tmp_path, far.config(), roster(1))
    site.write("sitecustomize.py", SLOW_DIRECTORY)
    client = Client(tmp_path / "state")
    with site.daemon(env={"PYTHONPATH": str(tmp_path)}):
        site.write("directory-hangs", "")
        sent = site.json("send", "bulletin.txt")
        assert sent["actor"].startswith("uid ")
        assert {each["state"] for each in sent["deliveries"]} == {"delivered"}

        (tmp_path / "directory-hangs").unlink()
        body = {"text": bulletin(), "channels": ["email"], "again": True}
        wait_for(lambda: not client.post("bulletins", body=body)["actor"].startswith("uid "))


def test_a_fax_servers_other_lines_work_on_when_a_reload_changes_it_in_mid_call(tmp_path, far):
    config = far.config(lines=3)
    site, client = (
        Site(tmp_path, config.replace("lines = 3", "lines = 2"), roster(3)),
        Client(tmp_path / "state"),
    )

    def fax(*groups):
        body = {"text": bulletin(), "channels": ["fax"], "groups": groups, "again": True}
        return client.post("bulletins", body=body)["id"]

    with site.daemon() as daemon:
        far.phones.call_seconds = 600
        long = fax("Agency 000")
        wait_for(far.calls)
        far.phones.call_seconds = 0.1
        site.write("relayd.toml", config)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: daemon.log("reloaded"))
        others = fax("Agency 001", "Agency 002")
        wait_for(lambda: states(client, others) == ["delivered"] * 2)
        assert states(client, long) == ["sending"]
