"""WIS2 subscriptions at a real mosquitto, with caches on loopback."""

import asyncio
import base64
import gzip
import hashlib
import json
import re
import uuid
from contextlib import asynccontextmanager

import pytest

from relayd.formats.notifications import read_notification
from relayd.sources.web import brokers
from tests.lab import needs
from tests.lab.mosquitto import PASSWORD, USER, mosquitto
from tests.live import Site
from tests.relay.kit import HEADING, dropped, envelope, message
from tests.sources.cap_kit import RAIN, alert, atom, server
from tests.sources.kit import arrived, running, until
from tests.sources.web.test_feeds import problems

pytestmark = pytest.mark.peer

TOPIC = "cache/a/wis2/xx-example/data/core/weather/advisories-warnings"


def notification(data, url, rel="canonical", **properties):
    data = data.encode() if isinstance(data, str) else data
    digest = base64.b64encode(hashlib.sha512(data).digest()).decode()
    properties = {"data_id": url.rpartition("/")[2], "pubtime": "2030-03-10T14:26:00Z"} | properties
    properties["integrity"] = {"method": "sha512", "value": digest}
    links = [{"rel": rel, "href": url, "length": len(data)}]
    return json.dumps({"id": str(uuid.uuid4()), "properties": properties, "links": links})


@pytest.fixture
def broker(tmp_path, monkeypatch):
    for name in ("RECONNECT_SECONDS", "RETRY_SECONDS", "PATIENCE_SECONDS", "NEXT_CACHE_SECONDS"):
        monkeypatch.setattr(brokers, name, 0.2)
    with mosquitto(tmp_path) as made:
        yield made


@asynccontextmanager
async def subscribed(folder, broker, *caches, **keys):
    source = {"name": "wis2", "url": broker.url, "topics": "cache/#"}
    source |= {"hosts": [each.url for each in caches], **keys}
    granted = broker.log.read_text().count("Sending SUBACK")
    async with running(folder, brokers=[source], folders=[]) as x:
        await asyncio.to_thread(broker.wait_for_subscribers, granted + 1)
        yield x


async def acknowledged(broker, count):
    await until(lambda: broker.log.read_text().count("Received PUBACK from relayd") >= count)


async def test_copies_from_several_caches_are_taken_once_from_the_first_that_is_whole(
    tmp_path, broker
):
    async with server() as bad, server() as slow, server() as good, server() as stranger:
        bad.files["/a"], slow.files["/a"] = alert().replace("Greece", "Italy"), None
        good.files["/a"] = stranger.files["/a"] = alert()
        login = {"url": broker.tls_url, "ca_file": broker.ca_file}
        login |= {"username": USER, "password": PASSWORD}
        async with subscribed(tmp_path, broker, bad, slow, good, **login) as x:
            for cache in (bad, stranger, slow, good):
                broker.publish(TOPIC, notification(alert(), f"{cache.url}/a"))
            (got,) = await arrived(x, 1)
            assert (got.state, got.raw, x.sent()) == ("relayed", alert().encode(), ["duty"])
            broker.publish(TOPIC, notification(alert(), f"{good.url}/a"))
            await acknowledged(broker, 5)
            assert good.asked("/a") == 1 and stranger.requests == []

            good.files["/a"] = update = alert("a2", kind="Update", after=["a1"])
            later = notification(update, f"{good.url}/a", "update", pubtime="2030-03-10T14:29:00Z")
            broker.publish(TOPIC, later)
            assert [each.state for each in await arrived(x, 2)] == ["relayed"] * 2


async def test_nothing_is_missed_across_a_restart_of_relayd_or_of_the_broker(tmp_path, broker):
    async with server() as cache:
        async with subscribed(tmp_path, broker, cache) as x:
            broker.publish(TOPIC, notification(alert("a"), f"{cache.url}/a"))
            await acknowledged(broker, 1)
            await until(lambda: "HTTP 404" in problems(x))
        broker.publish(TOPIC, notification(alert("b"), f"{cache.url}/b"))
        cache.files = {f"/{id}": alert(id) for id in "abc"}
        async with subscribed(tmp_path, broker, cache) as x:
            await arrived(x, 2)
            broker.stop()
            await until(lambda: "nothing can come in" in problems(x))
            broker.start()
            broker.publish(TOPIC, notification(alert("c"), f"{cache.url}/c"))
            assert [each.state for each in await arrived(x, 3)] == ["relayed"] * 3
            await until(lambda: not problems(x))


async def test_a_message_that_the_journal_did_not_take_is_not_acknowledged(
    tmp_path, broker, monkeypatch
):
    async def full(subscription):
        raise OSError("the disk is full")

    async with server() as cache:
        cache.files["/a"] = None
        async with subscribed(tmp_path, broker, cache) as x:
            broker.publish(TOPIC, notification("", f"{cache.url}/gone", "deletion"))
            await acknowledged(broker, 1)
            with monkeypatch.context() as patch:
                patch.setattr(brokers.Subscription, "_save", full)
                broker.publish(TOPIC, notification(alert(), f"{cache.url}/a"))
                await until(lambda: "the disk is full" in problems(x))
        assert broker.log.read_text().count("Received PUBACK from relayd") == 1
        cache.files["/a"] = alert()
        async with subscribed(tmp_path, broker, cache) as x:
            assert (await arrived(x, 1))[0].state == "relayed"


async def test_a_lost_session_is_reported(tmp_path, broker):
    async with server() as cache, subscribed(tmp_path, broker, cache) as x:
        broker.publish(TOPIC, notification("", f"{cache.url}/gone", "deletion"))
        await acknowledged(broker, 1)
        broker.stop()
        (broker.folder / "mosquitto.db").unlink()
        broker.start()
        await until(lambda: "kept no session" in problems(x))


async def test_a_bulletin_from_both_gts_gateways_goes_out_once(tmp_path, broker):
    async with server() as cache:
        cache.files = {
            "/A_WEME40LTAA101425_C_EDZW_20300310142600_1.txt": envelope(message()),
            "/A_WEME40LTAA101425_C_RJTD_20300310142601_2.txt": message(),
            "/weather.txt": envelope("TAF LTAA NIL", "FTTU31 LTAA 101400"),
            "/other.txt": envelope(message(2), "WEME40 XXXX 101426"),
        }
        async with subscribed(tmp_path, broker, cache, headings="WE* LTAA") as x:
            for name, data in cache.files.items():
                topic = "cache/a/wis2/xx-gts-to-wis2/data/core/W/E/M/E/40/LTAA"
                broker.publish(topic, notification(data, cache.url + name))
            got = await arrived(x, 3)
            assert sorted((each.state, each.heading) for each in got) == [
                ("duplicate", HEADING),
                ("held", "WEME40 XXXX 101426"),
                ("relayed", HEADING),
            ]
            assert x.sent() == ["duty"]


async def test_inline_content_nonsense_and_a_strangers_link_are_all_on_the_record(tmp_path, broker):
    def inline(data, name):
        content = {"encoding": "gzip", "value": base64.b64encode(gzip.compress(data)).decode()}
        return notification(data, f"{cache.url}/{name}", content=content)

    async with server() as cache, server() as stranger, subscribed(tmp_path, broker, cache) as x:
        broker.publish(TOPIC, b"\xff{")
        broker.publish(TOPIC, inline(alert().encode(), "a"))
        broker.publish(TOPIC, inline(alert("r", RAIN).encode(), "r"))
        broker.publish(TOPIC, notification(alert("s"), f"{stranger.url}/s"))
        got = await arrived(x, 4)
        assert [each.state for each in got] == ["held", "relayed", "ignored", "held"]
        assert "not JSON" in got[0].reason and "`hosts`" in got[3].reason
        assert cache.requests == stranger.requests == []


def test_published_notifications_are_read_and_the_caches_copies_share_a_key():
    lines = needs.shared("cap/wis2/global-broker-2026-08-11.jsonl").read_text().splitlines()
    payloads = [json.loads(line)["payload"] for line in lines]
    for link in (link for each in payloads for link in each["links"]):
        link["href"] = "http://127.0.0.1/data"
    read = [read_notification(json.dumps(each).encode()) for each in payloads]
    assert len({each.key for each in read}) == len({each.data_id for each in read}) < len(read)
    assert any(each.content for each in read)
    for each in read:
        if each.content:
            each.check(each.content)


async def test_check_probes_each_feed_and_broker(tmp_path, broker):
    async with server() as web:
        web.files = {"/feed": atom("1.xml")}
        config = f"""
            recipients = "recipients.csv"
            [email]
            from = "centre@example.test"
            servers = [{{ host = "127.0.0.1", port = {needs.free_port()}, security = "none" }}]
            [[relay.rules]]
            groups = ["duty"]
        """
        for name in ("feed", "gone"):
            config += f'[[relay.feeds]]\nname = "{name}"\nurl = "{web.url}/{name}"\n'
        for name, url in (("open", broker.url), ("shut", f"mqtt://127.0.0.1:{needs.free_port()}")):
            config += f'[[relay.brokers]]\nname = "{name}"\nurl = "{url}"\n'
            config += 'topics = "cache/#"\nhosts = "cache.example"\n'
        site = Site(tmp_path / "site", config, "institution,email,groups\nA,a@x.example,duty\n")
        shown = (await asyncio.to_thread(site.run, "check", "--probe", status=1)).stdout
    states = dict(re.findall(r"^(?:feed|broker) +(\w+) +(\w+)", shown, re.MULTILINE))
    assert states == {"feed": "up", "gone": "DOWN", "open": "up", "shut": "DOWN"}


async def test_a_shared_subscription_takes_its_notifications(tmp_path, broker):
    topics = "$share/centre/cache/#"
    async with server() as cache, subscribed(tmp_path, broker, cache, topics=topics) as x:
        cache.files["/a"] = alert()
        broker.publish(TOPIC, notification(alert(), f"{cache.url}/a"))
        assert (await arrived(x, 1))[0].state == "relayed"


async def test_each_notification_that_leaves_no_arrival_is_counted(tmp_path, broker):
    async with server() as cache:
        cache.files = {"/a": alert(), "/taf": envelope("TAF LTAA NIL", "FTTU31 LTAA 101400")}
        async with subscribed(tmp_path, broker, cache, topics="old/#"):
            pass
        async with subscribed(tmp_path, broker, cache, headings="WE* LTAA") as x:
            broker.publish("old/a", notification(alert(), f"{cache.url}/a"))
            broker.publish(TOPIC, notification("", f"{cache.url}/gone", "deletion"))
            for name in ("/taf", "/a", "/a"):
                broker.publish(TOPIC, notification(cache.files[name], cache.url + name))
            await arrived(x, 1)
            await acknowledged(broker, 5)
            counts = {"other_topic": 1, "deletion": 1, "unrelated": 1, "repeat": 1}
            async with asyncio.timeout(60):
                while await dropped(x.r.journal) != counts:
                    await asyncio.sleep(0.02)
