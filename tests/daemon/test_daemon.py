"""The real daemon: signals, crashes, the socket, the spool and systemd."""

import os
import platform
import signal
import socket
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

from relayd.cli.client import Client
from relayd.errors import InputError
from relayd.sources.folder import QUIET_SECONDS
from tests import ROOT
from tests.harness import bulletin
from tests.lab import needs
from tests.live import Site, wait_for
from tests.peers import roster


@pytest.fixture
def site(tmp_path, far):
    # Deeper than a socket's address may be long.
    return Site(tmp_path / ("deep" * 20), far.config(top='spool_dir = "spool"'), roster(5))


def states(site, channel):
    return [
        d["state"] for d in site.json("status", "last")["deliveries"] if d["channel"] == channel
    ]


def arenas(pid):
    """glibc reserves 64 MiB for each pool but the first, and opens the start of it for use."""
    lines = Path(f"/proc/{pid}/maps").read_text().splitlines()
    spans = [[int(each, 16) for each in line.split()[0].split("-")] for line in lines]
    return sum(
        start % 2**26 == 0 and end - start == 2**26 and "---p" in line
        for (start, _), (_, end), line in zip(spans, spans[1:], lines[1:], strict=False)
    )


def test_the_threads_of_the_daemon_share_one_pool_of_memory(site):
    """With a pool each it fails the soak, which is too long to run here."""
    if platform.libc_ver()[0] != "glibc":
        pytest.skip("the C library is not glibc")
    with site.daemon() as daemon:
        site.run("send", "bulletin.txt")
        assert arenas(daemon.process.pid) == 0


def start_calls(site, far):
    far.phones.call_seconds = 4
    site.run("send", "bulletin.txt", "--no-wait")
    wait_for(lambda: len(far.calls()) == 2 and len(far.mails()) == 5)
    far.phones.call_seconds = 0.1


def test_after_kill_9_the_fax_servers_jobs_are_found_again_and_the_rest_goes_out(site, far):
    with site.daemon():
        start_calls(site, far)
    with site.daemon():
        wait_for(lambda: states(site, "fax") == ["delivered"] * 5)
    assert list(far.calls().values()) == [1] * 5


def test_sigterm_lets_the_calls_finish_and_cancel_works_without_the_daemon(site, far):
    with site.daemon() as daemon:
        start_calls(site, far)
        daemon.process.terminate()
        assert daemon.process.wait(60) == 0
    assert states(site, "fax") == ["delivered"] * 2 + ["queued"] * 3
    assert "3 cancelled" in site.run("cancel", "last").stdout
    assert len(far.calls()) == 2


def test_sighup_refuses_a_bad_config_and_swaps_a_good_one_in_mid_call(site, far):
    config = (site.folder / "relayd.toml").read_text()
    with site.daemon() as daemon:
        site.write("relayd.toml", config + "alert_haeding = 1\n")
        daemon.process.send_signal(signal.SIGHUP)
        (refusal,) = wait_for(lambda: daemon.log("reload_refused"))
        assert "'alert_heading'" in refusal["detail"]

        start_calls(site, far)
        site.write("relayd.toml", config)
        site.write("recipients.csv", roster(4) + "Harbour,port@agency.example,\n")
        daemon.process.send_signal(signal.SIGHUP)
        (reload,) = wait_for(lambda: daemon.log("reloaded"))
        assert reload["added"] == ["Harbour email port@agency.example"]
        assert "Agency 004 fax +12025550104" in reload["removed"]
        wait_for(lambda: states(site, "fax") == ["delivered"] * 5)
        assert list(far.calls().values()) == [1] * 5
        site.run("send", "-", "--channel", "email", input=bulletin())
    assert (far.mails()["port@agency.example"], far.mails()["a4@agency.example"]) == (1, 1)


def test_one_daemon_per_folder_behind_a_private_socket_and_a_dry_one_beside_it(site, far):
    with site.daemon(), site.daemon("--dry-run") as dry:
        assert "already running" in site.run("run", status=2).stderr
        assert stat.S_IMODE((site.folder / "state/control.sock").stat().st_mode) == 0o660
        sent = site.json("send", "bulletin.txt", "--dry-run")
        assert len(dry.log("accepted")) == 1
        assert site.json("status", sent["id"], "--dry-run") == sent
        assert (site.json("status")["bulletins"], far.mails(), far.calls()) == ([], {}, {})
        assert "All checks passed" in site.run("check", "--probe").stdout


def test_the_spool_waits_for_the_writer_and_sets_a_refused_file_aside(site, far):
    spool = site.folder / "spool"
    with site.daemon() as daemon:
        wait_for(spool.exists)
        (spool / "draft.tmp").write_text("NOT YET")
        with (spool / "slow.txt").open("w") as slow:
            slow.write(bulletin()[:60])
            slow.flush()
            time.sleep(QUIET_SECONDS)
            (spool / "picture.png").write_bytes(bytes(range(256)))
            (reason,) = wait_for(lambda: list(spool.glob("refused/*picture.png.reason")))
            assert daemon.log("accepted") == []
            slow.write(bulletin()[60:])
        wait_for(lambda: len(far.mails()) == 5 and list(spool.glob("taken/*slow.txt")))
    assert "text" in reason.read_text()
    assert b"MAGNITUDE - 7.1" in far.smtp.received[0].content
    assert [path.name for path in spool.glob("*.*")] == ["draft.tmp"]


def test_a_spool_file_that_cannot_be_moved_holds_up_no_other(site, far):
    (site.folder / "spool").mkdir()
    site.write("spool/.in-the-way", "")
    (site.folder / "spool/taken").symlink_to(".in-the-way")
    (site.folder / "spool/refused").symlink_to(".in-the-way")
    site.write("spool/a.txt", bulletin(origin="0100"))
    site.write("spool/b.txt", bulletin())
    with site.daemon() as daemon:
        wait_for(lambda: len(daemon.log("accepted")) == 2)
        wait_for(lambda: "cannot move" in site.run("status").stdout)


def test_bodies_that_would_take_seconds_and_gigabytes_are_refused(site):
    client = Client(site.folder / "state")
    with site.daemon():
        with pytest.raises(InputError, match="over 10,000 values"):
            client.post("bulletins", body={f"k{n}": 1 for n in range(200_000)})
        with pytest.raises(InputError, match="dotted key"):
            client.post("exercise", "preview", body={"toml": "a." * 8000 + "a=1"})
        assert client.post("preview", body={"text": '"A", ' * 20_000})["mode"] == "real"


def test_systemd_hears_ready_then_the_watchdog_then_stopping(site):
    address = f"relayd-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + address)
        systemd.settimeout(60)
        with site.daemon(
            env={"NOTIFY_SOCKET": "@" + address, "WATCHDOG_USEC": "2000000"}
        ) as daemon:
            assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            daemon.process.terminate()
            while (heard := systemd.recv(99)) == b"WATCHDOG=1":
                pass
            assert heard == b"STOPPING=1"


@pytest.mark.peer
def test_the_unit_passes_systemd_analyze(tmp_path):
    unit = (ROOT / "systemd/relayd.service").read_text()
    installed = str(Path(sys.executable).with_name("relayd"))
    (path := tmp_path / "relayd.service").write_text(
        unit.replace("/opt/relayd/bin/relayd", installed)
    )
    done = subprocess.run(
        [needs.program("systemd-analyze"), "verify", path], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
