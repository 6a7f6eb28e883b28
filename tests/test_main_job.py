"""The main job as a user does it, judged at receivers that share no code with relayd."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime

import pytest

from relayd import clock
from relayd.channels.fax.document import A4_ROWS
from relayd.channels.fax.pages import TOP_MARGIN
from tests.channels.fax.samples import CENTRE, STATION, pixels, sent_pages, tiff_pages
from tests.lab import eccodes, needs
from tests.lab.efax import efax_receiver
from tests.lab.hylafax import hylafax
from tests.lab.mailservers import mailservers
from tests.lab.softmodems import softmodems
from tests.live import Site, wait_for

pytestmark = pytest.mark.peer

FAX = f"""
state_dir = "state"
recipients = "recipients.csv"

[centre]
name = "{CENTRE}"

[fax]
station_id = "{STATION}"

[[fax.servers]]
name = "server"
host = "127.0.0.1"
port = {{fax.port}}
username = "secure"
password = "secret"
"""

EVERYTHING = f"""{FAX}
[[fax.modems]]
name = "modem"
device = "{{modems}}/a1"
lock_dir = "."

[email]
from = "relayd@example.test"
reply_to = "operator@centre.example"

[[email.servers]]
host = "127.0.0.1"
port = {{mail.submission_port}}
security = "starttls"
ca_file = "{{mail.ca_file}}"
username = "relayd@example.test"
password_file = "smtp-password"

[gts]
alert_heading = "WEME40 LTAA"
information_heading = "WEME42 LTAA"

[[gts.gateways]]
url = "tcp://127.0.0.1:{{gts_port}}"
"""

ROSTER = """country,institution,email,fax
Greece,TWC-GR,alice@example.test,+1 202 555 0111
Italy,TWC-IT,bob@example.test,+1 202 555 0112
"""


@contextmanager
def gts_socket():
    """Yields a port, and the future bytes of the first connection that carries any."""

    def capture():
        while True:
            with server.accept()[0] as link, link.makefile("rb") as stream:
                if received := stream.read():
                    return received

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        try:
            yield server.getsockname()[1], pool.submit(capture)
        finally:
            server.shutdown(socket.SHUT_RDWR)


def faxes(server):
    return [pixels(tiff_pages(path.read_bytes()), TOP_MARGIN) for path in server.received()]


async def test_a_real_bulletin_reaches_postfix_hylafax_efax_and_a_gts_socket(tmp_path):
    bulletin = needs.shared("bulletins/neam/ingv-2018-5-ongoing.txt")
    words = bulletin.read_text().split()
    with (
        mailservers() as mail,
        softmodems(2) as modems,
        efax_receiver(modems / "b1", wait=False) as efax,
        hylafax([modems / "a0"], [modems / "b0"]) as fax,
        gts_socket() as (gts_port, captured),
    ):
        config = EVERYTHING.format(fax=fax, modems=modems, mail=mail, gts_port=gts_port)
        site = Site(tmp_path, config, ROSTER)
        site.write("smtp-password", mail.password + "\n")
        began = clock.now().replace(microsecond=0)
        sent = site.json("send", bulletin, status=0)
        ended = clock.now()

        for user in "alice", "bob":
            (letter,) = await mail.wait_for_mail(user)
            assert letter["Subject"] == sent["title"]
            assert letter["Reply-To"] == "operator@centre.example"
            assert letter.get_content().split() == words

        assert faxes(fax) == [pixels(sent_pages(bulletin, sent, A4_ROWS), TOP_MARGIN)]
        assert pixels(efax.pages()) == pixels(sent_pages(bulletin, sent, None))

        stream = captured.result(60)
    (tmp_path / "gts").write_bytes(stream)
    assert eccodes.headings(tmp_path / "gts") == [sent["heading"]] == ["WEME40 LTAA 260116"]
    assert (int(stream[:8]), stream[8:10]) == (len(stream) - 10, b"AN")
    assert stream.decode().partition(sent["heading"])[2].removesuffix("\x03").split() == words

    deliveries = sent["deliveries"]
    assert sorted(d["channel"] for d in deliveries) == ["email", "email", "fax", "fax", "gts"]
    for each in deliveries:
        assert (each["state"], each["ts0"], len(each["attempts"])) == ("delivered", sent["ts0"], 1)
        ts0, ts1 = (datetime.fromisoformat(each[key]) for key in ("ts0", "ts1"))
        assert began <= ts0 < ts1 < ended
    calls = {d["attempts"][0]["route"] for d in deliveries if d["channel"] == "fax"}
    assert calls == {"modem", "server"}


def test_after_kill_9_in_a_hylafax_call_the_job_is_found_again_and_not_sent_twice(tmp_path):
    with softmodems() as modems, hylafax([modems / "a0"], [modems / "b0"]) as fax:
        site = Site(tmp_path, FAX.format(fax=fax), "country,fax\nGreece,+1 202 555 0111\n")
        with site.daemon() as daemon:
            id = site.json("send", "bulletin.txt", "--no-wait")["id"]
            wait_for(fax.received, 120)  # the far end has answered
            daemon.kill()
        assert site.json("status", id, status=None)["deliveries"][0]["state"] == "sending"

        with site.daemon() as daemon:
            wait_for(lambda: daemon.log("delivered"), 120)
            sent = site.json("status", id)

        (delivery,) = sent["deliveries"]
        assert (delivery["state"], delivery["possible_duplicate"]) == ("delivered", False)
        assert [attempt["outcome"] for attempt in delivery["attempts"]] == ["accepted"]
        assert delivery["ts0"] < delivery["ts1"]
        assert [job.parent.name for job in fax.spool.glob("*q/q*")] == ["doneq"]
        assert len(re.findall("Dialing", (modems / "a0.log").read_text())) == 1
        expected = sent_pages(tmp_path / "bulletin.txt", sent, A4_ROWS)
        assert faxes(fax) == [pixels(expected, TOP_MARGIN)]
