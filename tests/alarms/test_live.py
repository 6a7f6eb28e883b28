"""Through real daemons, with a web server of the test's own as pager and watcher."""

import asyncio
import json
import re
import socket
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import aiohttp
import pytest

from relayd.engine.lock import socket_address
from tests.harness import bulletin
from tests.lab.postgresql import postgresql
from tests.live import Site, wait_for

LIST = """repeat_after = 1
        [[alarms.escalation]]
        name = "Bob"
        urls_file = "next-urls"
"""


@pytest.fixture
def outside():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.beats.append(self.path)
            self.send_response(200)
            self.end_headers()

        def do_POST(self):
            page = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.pages.append({**page, "path": self.path})
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.beats, server.pages = [], []
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield server
        server.shutdown()


def get(state_dir, path):
    async def ask(socket_path):
        connector = aiohttp.UnixConnector(socket_path)
        async with (
            aiohttp.ClientSession(connector=connector) as session,
            session.get(f"http://relayd{path}") as response,
        ):
            return response.status, await response.text()

    with socket_address(state_dir) as socket_path:
        return asyncio.run(ask(socket_path))


def make_site(folder, outside, mail_port, top="", more=""):
    watcher = f"127.0.0.1:{outside.server_port}"
    config = f"""{top}
        state_dir = "state"
        recipients = "recipients.csv"
        [email]
        from = "tsunami@centre.example"
        servers = [{{host = "127.0.0.1", port = {mail_port}, security = "none"}}]
        [alarms]
        emails = ["officer@centre.example"]
        urls_file = "urls"
        route_down_after = 0
        unreached_after = 0
        unacknowledged_after = 0.1
        {more}
        [monitoring]
        probe_interval = 1
        heartbeat_url = "http://{watcher}/TOKEN"
    """
    site = Site(folder, config)
    site.write("urls", f"json://{watcher}/TOKEN\n")
    site.write("next-urls", f"json://{watcher}/NEXT/TOKEN\n")
    site.write("real.txt", bulletin())
    site.env["no_proxy"] = "*"
    return site


@pytest.fixture
def dead_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_with_the_mail_server_dead_the_pager_says_whom_to_ring(tmp_path, outside, dead_port):
    site, state = make_site(tmp_path, outside, dead_port), tmp_path / "state"
    with site.daemon() as daemon:
        site.run("send", "real.txt", "--no-wait")
        pages = wait_for(lambda: [p for p in outside.pages if "not been reached" in p["title"]])
        assert "Ring +12025550152, +12025550153." in pages[0]["message"]
        wait_for(lambda: len(daemon.log("alarm")) == 2)
        alarms = json.loads(get(state, "/api/v1/alarms")[1])["alarms"]
        assert [alarm["kind"] for alarm in alarms] == ["unreached", "route"]
        assert get(state, "/healthz")[0] == 200
        status, body = get(state, "/readyz")
        assert (status, json.loads(body)["reasons"]) == (503, ["no route is up"])
        assert 'relayd_alarms{kind="unreached"} 1.0' in get(state, "/metrics")[1]
        assert set(wait_for(lambda: outside.beats)) == {"/TOKEN"}
        assert "TOKEN" not in json.dumps(daemon.log())


def test_the_next_person_is_paged_and_takes_it_by_the_words_of_the_page(
    tmp_path, outside, dead_port
):
    site = make_site(tmp_path, outside, dead_port, more=LIST)

    def pages(word):
        return [p for p in outside.pages if "NEXT" in p["path"] and p["title"].startswith(word)]

    with site.daemon() as daemon:
        page = wait_for(lambda: pages("ALARM"))[0]
        site.run(*re.search("`relayd (take [^`]+)`", page["message"])[1].lower().split())
        assert wait_for(lambda: pages("TAKEN by"))[0]["title"].endswith("is down")
        assert "TOKEN" not in json.dumps(daemon.log())


def test_a_dry_run_probes_and_alarms_but_reaches_nobody(tmp_path, outside, dead_port):
    site = make_site(tmp_path, outside, dead_port, more=f"remind_after = 1\n{LIST}")
    with site.daemon("--dry-run") as daemon:
        site.run("send", "real.txt", "--dry-run")

        def reached():
            return {line["address"] for line in daemon.log("delivered")}

        wait_for(lambda: {"pager-1", "pager-2-1", "officer@centre.example"} <= reached())
        assert daemon.log("accepted")[-1]["title"].startswith("DRY RUN ALARM: Greece")
        mails = [each.read_text() for each in tmp_path.rglob("*.eml")]
        assert any("Subject: REMINDER: TSUNAMI" in each for each in mails)
        state = tmp_path / daemon.log("started")[0]["state_dir"]

        def probed():
            return json.loads(get(state, "/api/v1/status")[1])["routes"][0]["probed"]

        first = wait_for(probed)
        wait_for(lambda: probed() > first)
    assert outside.beats == outside.pages == []


@pytest.mark.peer
def test_two_hosts_on_one_database_page_once(tmp_path, outside, dead_port):
    with postgresql() as server, ExitStack() as stack:
        database, daemons = server.database(), []
        for name in ("north", "south"):
            top = f'host_name = "{name}"\ndatabase = "{database}"'
            site = make_site(tmp_path / name, outside, dead_port, top)
            daemons.append(stack.enter_context(site.daemon()))
        site.run("send", "real.txt", "--no-wait")

        def paged(words):
            return sum(page["message"].count(words) for page in outside.pages)

        wait_for(
            lambda: paged("not been reached") and paged("on north is") and paged("on south is")
        )
        site.run("ack", "last", "Greece")
        cleared = "no longer true: Greece (watch) has not been reached"
        assert wait_for(lambda: paged(cleared)) == 1
        assert paged("ALARM: Greece (watch) has not been reached") == 1
        keys = [line["key"] for daemon in daemons for line in daemon.log("alarm")]
        assert len(keys) == len(set(keys))
