"""WIS2 out, through mosquitto, to WMO's own subscribers."""

import asyncio
import json
import shutil
import subprocess
import sys
from base64 import b64decode
from contextlib import contextmanager
from pathlib import Path

import pytest

from relayd.net.mqtt import Broker, Connection
from tests.channels.publishing import Publisher, wis2
from tests.channels.samples import TOPIC
from tests.harness import bulletin
from tests.lab import needs
from tests.lab.mosquitto import PASSWORD, USER, mosquitto
from tests.live import wait_for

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
    assert said["properties"]["gts"] == {"ttaaii": "WEME40", "cccc": "XXXX"}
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


def test_a_wis2box_gets_the_file_itself_and_one_that_is_not_listening_is_no_delivery(
    tmp_path, broker
):
    more = 'metadata_id = "urn:wmo:md:xx-example:cap"\nattempts = 1'
    site = Publisher(tmp_path / "site", wis2(broker.url, "wis2box = true", more))
    (missed,) = site.send(bulletin(1), "--channel", "wis2", status=1)["deliveries"]
    assert "wis2box is not subscribed" in missed["attempts"][0]["detail"]
    with listen(broker, "wis2box/cap/publication") as heard:
        broker.wait_for_subscribers()
        id = site.send(bulletin(2))["id"]
        said = json.loads(heard.stdout.read())
    assert (said["metadata_id"], said["filename"]) == ("urn:wmo:md:xx-example:cap", f"{id}.xml")
    assert b64decode(said["data"]) == (site.public / f"{id}.xml").read_bytes()


def test_the_discovery_record_passes_wmos_schema_and_holds_no_secret(tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads(needs.shared("cap/schemas/wcmp2-bundled.json").read_text())
    site = Publisher(tmp_path, wis2(f"mqtts://{USER}:{PASSWORD}@broker.centre.example"))
    printed = site.run("wis2", "metadata", "--area", -30, 25, 45, 70).stdout
    jsonschema.validate(record := json.loads(printed), schema)
    assert record["id"] == "urn:wmo:md:xx-example:tsunami-alerts" and PASSWORD not in printed
    assert "--area" in site.run("wis2", "metadata", "--area", 45, 25, -30, 70, status=2).stderr
