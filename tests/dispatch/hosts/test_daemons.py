"""Real daemons on one real PostgreSQL, judged by what the receivers got."""

import re
import signal
from contextlib import ExitStack

import pytest

from tests.harness import bulletin
from tests.lab.postgresql import postgresql
from tests.live import Site, wait_for
from tests.peers import peers, roster

pytestmark = pytest.mark.peer
SIZE = 12


class Centre:
    def __init__(self, folder, stack, call_seconds=0.5):
        self.folder, self.stack = folder, stack
        self.server = stack.enter_context(postgresql())
        self.database = self.server.database()
        self.peers = stack.enter_context(peers(folder / "received", call_seconds))

    def host(self, name, lines=2, size=SIZE, email_only=False, edit=str):
        top = f'database = "{self.database}"\nhost_name = "{name}"'
        config = self.peers.config(lines, top, name)
        config = config.partition("[fax]")[0] if email_only else config
        site = Site(self.folder / name, edit(config), roster(size))
        site.running = self.stack.enter_context(site.daemon())
        return site


@pytest.fixture
def centre(tmp_path):
    with ExitStack() as stack:
        yield Centre(tmp_path, stack)


def submit(site, text):
    return site.run("send", "-", "--no-wait", input=text).stdout.strip()


def wait_until_it_knows_the_other(site):
    wait_for(lambda: [host for host in site.json("status")["hosts"][1:] if host["routes"]])


def finished(site, id):
    def deliveries():
        done = site.run("status", id, "--json", status=None)
        return (
            done.returncode == 0
            and '"queued"' not in done.stdout
            and '"sending"' not in done.stdout
        )

    wait_for(deliveries, 90)
    return site.json("status", id)["deliveries"]


def assert_all_arrived_and_every_duplicate_is_marked(centre, deliveries):
    got = centre.peers.calls() + centre.peers.mails()
    assert len(got) == 2 * SIZE
    assert {each["state"] for each in deliveries} == {"delivered"}
    assert all(each["possible_duplicate"] for each in deliveries if got[each["address"]] > 1)


def test_three_hosts_pool_their_lines_and_send_what_all_of_them_received_once(centre):
    sites = [centre.host(name, lines=1) for name in ("north", "south", "west")]
    (id,) = {submit(site, bulletin()) for site in sites}
    deliveries = finished(sites[2], id)
    assert set((centre.peers.calls() + centre.peers.mails()).values()) == {1}
    faxes = sorted((d for d in deliveries if d["channel"] == "fax"), key=lambda d: d["sequence"])
    assert {d["attempts"][0]["host"] for d in faxes} == {"north", "south", "west"}
    starts = [each["attempts"][0]["started"] for each in faxes]
    assert starts == sorted(starts)

    second = sites[1].json("send", "-", "--channel", "gts", input=bulletin(origin="1300"))
    assert second["heading"] == "WEME40 XXXX 101425 RRA"
    status = sites[0].json("status")
    assert [(host["name"], host["alive"]) for host in status["hosts"]] == [
        ("north", True), ("south", True), ("west", True),
    ]  # fmt: skip
    assert status["problems"] == []

    sites[1].write("recipients.csv", roster(SIZE - 1))
    sites[1].running.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "south differs from this one in: roster" in sites[0].run("status").stdout)
    assert "hush-hush" not in str(sites[0].running.log()) + str(status)


def test_a_host_with_only_email_accepts_for_every_channel_and_says_that_rosters_differ(centre):
    centre.host("north", size=3)
    south = centre.host("south", size=2, email_only=True)
    sent = south.json("send", "-", input=bulletin())
    assert "the roster of host north differs" in " ".join(sent["warnings"])
    assert sent["heading"] == "WEME40 XXXX 101425"
    deliveries = finished(south, sent["id"])
    assert sorted((d["channel"], d["state"]) for d in deliveries) == [
        (channel, "delivered") for channel in ("email", "email", "fax", "fax", "gts")
    ]
    assert len(centre.peers.calls()) == 2
    assert [host["differs"] for host in south.json("status")["hosts"]] == [[], ["roster"]]


def test_a_gateway_that_only_one_host_has_gets_what_either_accepts(centre, tmp_path):
    def with_folder(config):
        return config.replace("gateways = [", f'gateways = [{{ url = "file://{tmp_path}/hub" }}, ')

    north, south = centre.host("north", size=1), centre.host("south", size=1, edit=with_folder)
    wait_until_it_knows_the_other(north)
    for number, site in enumerate((north, south), 1):
        site.run("send", "-", "--channel", "gts", input=bulletin(number))
    assert len(list(tmp_path.glob("hub/*.ua"))) == len(centre.peers.gts.messages) == 2


def test_two_hosts_of_one_name_are_a_problem(centre):
    centre.host("north", size=1)
    twin = centre.host("copy", size=1, edit=lambda text: text.replace('"copy"', '"north"'))
    wait_for(lambda: "two hosts are called north" in twin.run("status").stdout)


def test_an_event_that_begins_without_the_database_is_one_event_afterwards(centre):
    north, south = centre.host("north", size=1, email_only=True), centre.host("south", size=1)
    wait_until_it_knows_the_other(north)
    centre.server.stop()
    wait_for(lambda: all(site.running.log("database_lost") for site in (north, south)))
    watch = north.run("send", "-", "--no-wait", input=bulletin(1))
    assert "only host south sends by GTS" in watch.stderr
    revised = bulletin(2, watch=(), ended=["GREECE"], origin="1422")
    finished(south, end := submit(south, revised))
    centre.server.start()
    states = {each["channel"]: each["state"] for each in finished(south, watch.stdout.strip())}
    assert states == {"email": "delivered", "fax": "superseded", "gts": "superseded"}
    event = south.json("event", end)
    assert (len(event["messages"]), event["open"], event["also_open"]) == (2, False, [])
    wait_for(lambda: north.json("event", watch.stdout.strip())["messages"] == event["messages"])


@pytest.mark.parametrize("hours", [2, -2])
def test_setting_the_clock_of_the_database_loses_and_repeats_nothing(centre, hours):
    name = centre.database.rpartition("/")[2]

    def set_clock(hours):
        centre.server.ask(
            "CREATE OR REPLACE FUNCTION public.clock_timestamp() RETURNS timestamptz "
            f"RETURN pg_catalog.clock_timestamp() + interval '{hours} hours'",
            name,
        )

    set_clock(0)
    centre.server.ask(f"ALTER DATABASE {name} SET search_path = public, pg_catalog")
    north, south = centre.host("north", lines=1), centre.host("south", lines=1)
    id = submit(north, bulletin())
    set_clock(hours)
    deliveries = finished(south, id)
    assert {each["state"] for each in deliveries} == {"delivered"}
    assert set(centre.peers.calls().values()) == {1}
    wait_for(lambda: north.running.log("clock_stepped"))


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_other_host_takes_over_the_calls_of_one_that_is(centre, blow):
    north, south = centre.host("north"), centre.host("south")
    centre.peers.phones.call_seconds = 3
    id = submit(north, bulletin())
    wait_for(lambda: len(centre.peers.calls()) >= 4)
    north.running.process.send_signal(blow)
    centre.peers.phones.call_seconds = 0.3
    assert_all_arrived_and_every_duplicate_is_marked(centre, finished(south, id))
    shown = south.run("status").stdout
    assert "host north has been down" in shown
    assert re.search(r"north +DOWN .* 0 of 3", shown)
    if blow is signal.SIGSTOP:
        north.running.process.send_signal(signal.SIGCONT)

        def late_successes():
            deliveries = south.json("status", id)["deliveries"]
            return [
                d for d in deliveries if [a["outcome"] for a in d["attempts"]] == ["accepted"] * 2
            ]

        assert all(each["possible_duplicate"] for each in wait_for(late_successes))
        assert_all_arrived_and_every_duplicate_is_marked(centre, finished(north, id))


def test_a_database_restart_in_mid_send_silences_nothing(centre):
    north, south = centre.host("north"), centre.host("south")
    id = submit(north, bulletin())
    wait_for(lambda: len(centre.peers.calls()) >= 4)
    centre.server.stop()
    wait_for(lambda: len(centre.peers.calls()) == SIZE)
    # On a busy host all calls may begin before the stop, so the daemon may not have noticed yet.
    wait_for(lambda: "the database cannot be reached" in north.run("status").stdout)
    centre.server.start()
    assert_all_arrived_and_every_duplicate_is_marked(centre, finished(south, id))
    wait_for(lambda: finished(north, id) == finished(south, id))


def test_a_host_that_starts_without_the_database_sends_and_merges_later(centre):
    centre.server.stop()
    north = centre.host("north")
    id = north.json("send", "-", input=bulletin())["id"]
    wait_for(lambda: "database cannot be reached" in str(north.running.log("alarm")))
    centre.server.start()
    deliveries = finished(centre.host("south"), id)
    assert_all_arrived_and_every_duplicate_is_marked(centre, deliveries)
    assert set(centre.peers.calls().values()) == {1}


def test_a_sqlite_journal_is_backed_up_moved_and_pruned(centre):
    site = Site(centre.folder / "old", centre.peers.config(), roster(2))
    id = site.json("send", "-", input=bulletin())["id"]
    assert "database: missing" in site.run("journal", "move", status=2).stderr
    site.write("relayd.toml", centre.peers.config(top=f'database = "{centre.database}"'))
    assert "1 bulletins, 5 deliveries" in site.run("journal", "move").stdout
    north = centre.host("north")
    north.run("journal", "prune", "--older-than", "31", "--yes")
    assert "Bulletins in it: 1" in north.run("journal", "backup", "copy.db").stdout
    assert north.json("status", id)["deliveries"] == site.json("status", id)["deliveries"]
