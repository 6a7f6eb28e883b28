"""The night's work beside a daemon that hangs, and the record when it is back."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.engine.test_setup import EVERYONE, delivered
from tests.harness import bulletin
from tests.live import Site, wait_for
from tests.peers import roster
from tests.relay.test_example import CHANIA, watch

RELAY = """[relay]
rules = [{ channels = "email" }]
folders = [{ name = "in", path = "in", headings = "WEME40 YYYY" }]
"""


@pytest.fixture
def site(tmp_path, far):
    site = Site(tmp_path / "site", far.config(), roster(3))
    site.write("real.txt", bulletin())
    return site


def lose_the_gateway(site, far, daemon):
    """It becomes a folder that is then lost, so that what is sent to it waits."""
    share = site.folder / "share"
    site.write("relayd.toml", far.config().replace(far.gts.url, share.as_uri()))
    site.run("reload")
    wait_for(lambda: daemon.log("gts_folder_created"))
    site.run("send", "bulletin.txt", "--channel", "gts")
    share.rename(share.with_name("lost"))
    return share


def by_gts(site, id):
    (delivery,) = (d for d in site.json("status", id)["deliveries"] if d["channel"] == "gts")
    return delivery["state"]


def acknowledged(site, id):
    return {each["institution"] for each in site.json("status", id)["deliveries"] if each["ts2"]}


def test_an_officer_sends_past_a_daemon_that_hangs_and_it_has_the_record_when_it_wakes(site, far):
    with site.daemon() as daemon:
        earlier = site.json("send", "bulletin.txt", "--channel", "gts")
        daemon.process.send_signal(signal.SIGSTOP)
        done = site.run("send", "real.txt", "--json")
        sent = json.loads(done.stdout)
        assert "sends by itself" in done.stderr and delivered(sent) == EVERYONE
        asked = ("status", "last"), ("status", earlier["id"]), ("event",), ("retract", "last")
        asked += ("report", "last"), ("exercise", "status")
        with ThreadPoolExecutor() as pool:
            last, old, event, draft, report, _ = pool.map(lambda e: site.run(*e).stdout, asked)
        assert json.loads(report)["id"] == sent["id"]
        assert sent["id"] in last and sent["id"] in event and earlier["id"] in old
        assert "GREECE" in draft and "EXERCISE" not in draft
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: site.run("status", sent["id"], status=None).returncode == 0)
        assert delivered(site.json("status", sent["id"])) == EVERYONE
    assert set(far.mails().values()) == {1}


def test_last_is_what_a_command_is_still_sending_and_a_lost_folder_stays_lost(site, far):
    with site.daemon() as daemon, ThreadPoolExecutor() as pool:
        share = lose_the_gateway(site, far, daemon)
        earlier = site.run("send", "real.txt", "--no-wait").stdout.strip()
        wait_for(lambda: len(delivered(site.json("status", earlier))) == 6)
        daemon.process.send_signal(signal.SIGSTOP)
        sending = pool.submit(site.json, "send", "-", input=bulletin(origin="1300"), status=1)
        wait_for(lambda: far.mails().total() == 6)
        daemon.process.send_signal(signal.SIGCONT)
        site.run("ack", "last", "Agency 001")
        listed = [each["id"] for each in site.json("status")["bulletins"]]
        site.run("cancel", "last")
        assert (id := sending.result()["id"]) in listed
        assert daemon.log("engine_taken_back")
        assert (by_gts(site, earlier), by_gts(site, id)) == ("queued", "cancelled")
        assert (acknowledged(site, earlier), acknowledged(site, id)) == (set(), {"Agency 001"})
    assert not share.exists()


@pytest.mark.parametrize("end", ["wakes", "is killed"])
def test_what_is_cancelled_during_the_hang_does_not_go_out_when_the_daemon(site, far, end):
    with site.daemon() as daemon:
        share = lose_the_gateway(site, far, daemon)
        id = site.run("send", "real.txt", "--channel", "gts", "--no-wait").stdout.strip()
        wait_for(lambda: "DOWN" in site.run("status").stdout)
        daemon.process.send_signal(signal.SIGSTOP)
        assert f"{id}: 1 cancelled" in site.run("cancel", "last").stdout
        share.mkdir()
        if end == "wakes":
            daemon.process.send_signal(signal.SIGCONT)
        else:
            daemon.kill()
        site.run("send", "-", "--channel", "gts", input=bulletin(origin="1300"))
        assert by_gts(site, id) == "cancelled" and len(list(share.glob("*.ua"))) == 1


def test_what_a_command_is_still_sending_is_corrected_though_the_daemon_is_back(site, far):
    far.phones.call_seconds = 4
    with site.daemon() as daemon, ThreadPoolExecutor() as pool:
        daemon.process.send_signal(signal.SIGSTOP)
        sending = pool.submit(site.json, "send", "real.txt")
        wait_for(far.calls)
        daemon.process.send_signal(signal.SIGCONT)
        fixed = bulletin().replace("7.1", "7.7")
        sent = site.json("send", "-", "--correct", "last", "--channel", "gts", input=fixed)
        assert delivered(sent) == ["gts"]
        assert sent["heading"] == f"{sending.result()['heading']} CCA"


def test_a_correction_is_not_given_up_while_the_mistake_still_waits(site, far):
    with site.daemon() as daemon:
        share = lose_the_gateway(site, far, daemon)
        site.run("send", "real.txt", "--channel", "gts", "--no-wait")
    fixed = bulletin().replace("7.1", "7.7")
    id = site.json("send", "-", "--correct", "last", "--channel", "gts", input=fixed, status=1)[
        "id"
    ]
    assert by_gts(site, id) == "queued"
    share.mkdir()
    with site.daemon():
        wait_for(lambda: any(b"7.7" in each.read_bytes() for each in share.glob("*.ua")))


def test_without_a_daemon_last_is_what_was_sent_during_the_hang(site):
    with site.daemon() as daemon:
        earlier = site.json("send", "bulletin.txt")["id"]
        daemon.process.send_signal(signal.SIGSTOP)
        id = site.json("send", "real.txt")["id"]
    assert site.json("ack", "last", "Agency 002")["id"] == id
    assert (acknowledged(site, earlier), acknowledged(site, id)) == (set(), {"Agency 002"})


def test_held_bulletins_and_their_alarms_are_listed_and_decided(site, far):
    site.write("relayd.toml", far.config() + RELAY)
    (site.folder / "in").mkdir()
    site.write("in/one.txt", watch(CHANIA))
    site.write("in/other.txt", watch(CHANIA).replace("CANEA", "SOUDA"))
    with site.daemon() as daemon, ThreadPoolExecutor() as pool:
        wait_for(lambda: sum(e["key"].startswith("held:") for e in daemon.log("alarm")) == 2)
        good, bad = (each["id"] for each in site.json("held")["held"])
        daemon.process.send_signal(signal.SIGSTOP)
        overview = pool.submit(site.json, "status")
        released = site.json("held", "release", good, "--yes")
        assert delivered(released) == ["email"] * 3
        assert f"held:{bad}" in [each["key"] for each in overview.result()["alarms"]]
        assert [each["id"] for each in site.json("held", "discard", "--all")["arrivals"]] == [bad]
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: not site.json("held")["held"])
    assert list(far.mails().values()) == [1] * 3
