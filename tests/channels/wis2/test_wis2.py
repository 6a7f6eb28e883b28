"""WIS2 out, through mosquitto, to WMO's own subscribers."""

import asyncio
import json
import shutil
import subprocess
import sys
from base64 import b64decode
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from xml.etree.ElementTree import fromstring

import pytest

from relayd.net.mqtt import Broker, Connection
from tests.channels import samples
from tests.channels.publishing import Publisher, wis2
from tests.channels.samples import TOPIC
from tests.harness import bulletin
from tests.lab import needs
from tests.lab.mosquitto import PASSWORD, USER, mosquitto
from tests.live import Site, wait_for

pytestmark = pytest.mark.peer


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as broker:
        yield broker


def tool(name):
    pytest.importorskip(name.replace("-", "_"))
    return Path(sys.executable).with_name(name)


@pytest.fixture
def home(tmp_path):
    """With the schema in place, the tools fetch nothing."""
    (schemas := tmp_path / "home/.pywis-pubsub/wis2-notification-message").mkdir(parents=True)
    shutil.copy(needs.shared("cap/schemas/wis2-notification-message-bundled.json"), schemas)
    return {"HOME": str(tmp_path / "home"), "no_proxy": "*"}


@contextmanager
def started(command, log, env):
    with log.open("wb") as out:
        process = subprocess.Popen(command, env=env, stdout=out, stderr=out, cwd=log.parent)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def subscribers(folder, broker):
    """The commands of pywis-pubsub and wis2downloader, which save into `one` and `two`."""
    storage = {"type": "fs", "options": {"basedir": str(folder / "one"), "filepath": "data_id"}}
    topics = {"broker": broker.url, "subscribe_topics": ["origin/a/wis2/#"], "verify_data": True}
    (folder / "pubsub.yml").write_text(json.dumps({**topics, "storage": storage}))
    session = {"client_id": "downloader", "topics": {"origin/a/wis2/#": "$TOPIC"}}
    (folder / "session.json").write_text(json.dumps(session))
    (folder / "two").mkdir()
    downloader = {
        "broker_hostname": "127.0.0.1",
        "broker_port": broker.port,
        "broker_username": "everyone",
        "broker_password": "everyone",
        "broker_protocol": "tcp",
        "download_dir": str(folder / "two"),
        "download_workers": 1,
        "min_free_space": 0,
        "flask_host": "127.0.0.1",
        "flask_port": (port := needs.free_port()),
        "base_url": f"http://127.0.0.1:{port}",
        "log_level": "INFO",
        "save_logs": False,
        "log_path": str(folder),
        "validate_topics": False,
        "mqtt_session_info": str(folder / "session.json"),
    }
    (folder / "downloader.json").write_text(json.dumps(downloader))
    return (
        [tool("pywis-pubsub"), "subscribe", "--config", "pubsub.yml", "--download"],
        [tool("wis2downloader"), "run-dev"],
    )


def listen(broker, topic):
    """mosquitto's own client, which ends with the first message."""
    command = [needs.program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port)]
    return subprocess.Popen([*command, "-t", topic, "-C", "1", "-W", "100"], stdout=subprocess.PIPE)


def test_wmos_tools_validate_the_notification_and_download_the_alert(tmp_path, broker, home):
    login = f'username = "{USER}"\npassword = "{PASSWORD}"\nca_file = "{broker.ca_file}"'
    gts = '[gts]\nalert_heading = "WEME40 XXXX"\ngateways = [{ url = "file:gts" }]\n'
    gts = gts.replace("file:gts", (tmp_path / "gts").as_uri())
    site = Publisher(tmp_path / "site", wis2(broker.tls_url, login) + gts)
    pubsub, downloader = subscribers(tmp_path, broker)
    env = {**home, "WIS2DOWNLOADER_CONFIG": str(tmp_path / "downloader.json")}
    with (
        started(pubsub, tmp_path / "one.log", env),
        started(downloader, tmp_path / "two.log", env),
        listen(broker, TOPIC) as heard,
        site.daemon() as daemon,
    ):
        broker.wait_for_subscribers(3)
        wait_for(lambda: daemon.log("cap_listening"))
        id = site.send(bulletin())["id"]
        (tmp_path / "heard.json").write_bytes(notification := heard.stdout.read())
        alert = (site.public / f"{id}.xml").read_bytes()
        for folder in (tmp_path / "one", tmp_path / "two"):
            wait_for(lambda f=folder: [each.read_bytes() for each in f.rglob(f"{id}.*")] == [alert])
        assert PASSWORD not in json.dumps(daemon.log())
    validate = [pubsub[0], "ets", "validate", tmp_path / "heard.json"]
    assert subprocess.run(validate, env=home, capture_output=True).returncode == 0
    said = json.loads(notification)
    assert "gts" not in said["properties"], "the XML must not go out under the text's heading"
    assert b"<polygon>" in alert and len(notification) <= 8192
    assert [link["length"] for link in said["links"]] == [len(alert)]
    assert broker.log.read_text().count(f"u'{USER}'") == 1, "the probe's connection is used"


def test_a_puback_with_an_error_code_is_no_delivery(tmp_path, broker):
    (broker.folder / "acl").write_text(f"user {USER}\ntopic read #\n")
    broker.stop()
    broker.start()
    login = f'username = "{USER}"\npassword = "{PASSWORD}"\nca_file = "{broker.ca_file}"'
    site = Publisher(tmp_path / "site", wis2(broker.tls_url, login, "attempts = 2"))
    (delivery,) = site.send(bulletin(), "--channel", "wis2", status=1)["deliveries"]
    assert (delivery["state"], delivery["ts1"]) == ("failed", None)
    assert "Not authorized" in delivery["attempts"][-1]["detail"]


async def test_what_is_sent_while_the_broker_is_away_goes_out_when_it_is_back(tmp_path, broker):
    site, at = Publisher(tmp_path / "site", wis2(broker.url)), Broker.at(broker.url)
    async with Connection(at, "reader", session_seconds=600) as link:
        await link.subscribe([TOPIC])
    with site.daemon():
        broker.stop()
        id = site.send(bulletin(), "--no-wait")["id"]
        broker.start()
        async with Connection(at, "reader", session_seconds=600) as link, asyncio.timeout(100):
            said = json.loads((await link.receive()).payload)
    assert said["links"][0]["href"] == f"{site.url}{id}.xml"


@asynccontextmanager
async def wis2box(broker, misses=0):
    """A stand-in, written from wis2box's source: it announces the same bytes only once.

    The first `misses` announcements are lost. It yields what was handed over.
    """
    got = []

    async def run(link):
        while True:
            link.acknowledge(message := await link.receive())
            said = json.loads(message.payload)
            is_new = said not in got
            got.append(said)
            name = said["filename"] if is_new and len(got) > misses else "20300101-000000-a.xml"
            href = f"https://box.example/data/2030-01-01/wis/{said['metadata_id']}/{name}"
            announcement = {"id": "1", "links": [{"rel": "canonical", "href": href}]}
            for payload in (b"[not a notification", json.dumps(announcement).encode()):
                await link.publish("origin/a/wis2/xx-box/data/core/weather/other", payload)

    async with Connection(Broker.at(broker.url)) as link:
        await link.subscribe(["wis2box/#"])
        task = asyncio.create_task(run(link))
        yield got
        task.cancel()


def box_site(folder, url, login="", more=""):
    more = f'metadata_id = "urn:wmo:md:xx-example:cap"\nretry_delay = 0.1\n{more}'
    return Publisher(folder / "site", wis2(url, f"wis2box = true\n{login}", more))


async def delivery(site, number, status):
    options = bulletin(number), "--channel", "wis2"
    (found,) = (await asyncio.to_thread(site.send, *options, status=status))["deliveries"]
    return found


async def test_only_its_own_announcement_proves_that_a_wis2box_has_the_file(tmp_path, broker):
    site = box_site(tmp_path, broker.url, more="attempts = 1\nannounce_timeout = 0.2")
    assert "wis2box is not subscribed" in (await delivery(site, 1, 1))["detail"]
    async with Connection(Broker.at(broker.url)) as metrics:
        await metrics.subscribe(["wis2box/#"])
        missed = await delivery(site, 2, 1)
    assert (missed["state"], missed["ts1"]) == ("failed", None)
    assert "has not announced it" in missed["detail"]
    site = box_site(tmp_path, broker.url, more="announce_timeout = 1")
    async with wis2box(broker, misses=1) as got:
        proven = await delivery(site, 3, 0)
    assert proven["possible_duplicate"] and proven["attempts"][-1]["detail"].endswith(
        "announced it"
    )
    first, again, *_ = (b64decode(each["data"]) for each in got)
    assert (
        again == first + b"\n" and fromstring(again).findtext("{*}identifier") in got[0]["filename"]
    )
    assert got[0]["metadata_id"] == "urn:wmo:md:xx-example:cap"


async def test_a_login_that_cannot_read_announcements_hands_over_and_proves_nothing(
    tmp_path, broker
):
    (broker.folder / "acl").write_text(f"user {USER}\ntopic write wis2box/cap/#\n")
    broker.stop()
    broker.start()
    login = f'username = "{USER}"\npassword = "{PASSWORD}"\nca_file = "{broker.ca_file}"'
    site = box_site(tmp_path, broker.tls_url, login, "announce_timeout = 0.2")
    async with wis2box(broker) as got:
        unproven = await delivery(site, 1, 1)
    assert (unproven["state"], unproven["ts1"], len(unproven["attempts"])) == ("failed", None, 2)
    assert "let this login read origin/#" in unproven["detail"]
    assert got == [got[0], got[0]], "the same bytes, so wis2box publishes them once"


def test_a_dry_run_stands_in_for_a_wis2box_and_names_the_files_own_heading(tmp_path):
    more = 'metadata_id = "urn:wmo:md:xx-example:cap"\ncap_heading = "xome40 xxxx"'
    box = '[[wis2.brokers]]\nurl = "mqtts://box.example"\nwis2box = true\n'
    site = Site(tmp_path, samples.CAP + wis2("mqtts://broker.example", more=more) + box)
    sent = site.json("send", "bulletin.txt", "--dry-run", "--out", "out")
    assert [each["state"] for each in sent["deliveries"]] == ["delivered"] * 3
    said = json.loads(next((tmp_path / "out" / "wis2").glob("origin*")).read_text())
    assert said["properties"]["gts"] == {"ttaaii": "XOME40", "cccc": "XXXX"}


def test_a_centre_that_has_asked_for_the_heading_of_its_text_keeps_it_and_is_warned(tmp_path):
    gts = (
        f'[gts]\nalert_heading = "WEME40 XXXX"\ngateways = [{{ url = "{tmp_path.as_uri()}/g" }}]\n'
    )
    site = Site(tmp_path, samples.CAP + wis2("mqtt://127.0.0.1:1", more="gts_heading = true") + gts)
    assert '"ttaaii"' in site.run("preview", "bulletin.txt").stdout
    checked = site.run("check")
    assert "wis2.gts_heading" in checked.stdout + checked.stderr


def test_the_record_of_recommended_data_needs_a_licence(tmp_path):
    config = wis2("mqtts://broker.example", more="MORE").replace("/core/", "/recommended/")
    site = Publisher(tmp_path, config.replace("MORE", ""))
    assert "wis2.license_url" in site.run("wis2", "metadata", status=2).stderr
    site = Publisher(tmp_path, config.replace("MORE", 'license_url = "https://c.example/terms"'))
    links = json.loads(site.run("wis2", "metadata").stdout)["links"]
    assert ("license", "https://c.example/terms") in [(e["rel"], e["href"]) for e in links]


def test_the_discovery_record_passes_wmos_schema_and_holds_no_secret(tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads(needs.shared("cap/schemas/wcmp2-bundled.json").read_text())
    site = Publisher(tmp_path, wis2(f"mqtts://{USER}:{PASSWORD}@broker.centre.example"))
    printed = site.run("wis2", "metadata", "--area", -30, 25, 45, 70).stdout
    jsonschema.validate(record := json.loads(printed), schema)
    assert record["id"] == "urn:wmo:md:xx-example:tsunami-alerts" and PASSWORD not in printed
    assert "--area" in site.run("wis2", "metadata", "--area", 45, 25, -30, 70, status=2).stderr
