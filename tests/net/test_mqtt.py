"""The MQTT connection, against mosquitto."""

import asyncio
import gc
from pathlib import Path

import pytest

from relayd.net.mqtt import Broker, Connection, MqttError, RefusedError
from relayd.threads import holds_lock
from tests.lab import needs
from tests.lab.mosquitto import PASSWORD, USER, mosquitto
from tests.sources.kit import until

pytestmark = pytest.mark.peer


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with mosquitto(tmp_path_factory.mktemp("mqtt")) as broker:
        yield broker


async def test_a_refused_message_is_an_error_and_the_connection_goes_on(broker):
    async with Connection(Broker.at(broker.tls_url, USER, PASSWORD, broker.ca_file)) as link:
        with pytest.raises(RefusedError, match=r"Not authorized \(135\)"):
            await link.publish("elsewhere/a", b"1")
        assert await link.publish("origin/a", b"1") == "No matching subscribers (16)"


async def test_each_fault_of_a_connection_is_named(broker):
    for fault, to in {
        "Not authorized": Broker.at(broker.tls_url, USER, "wrong", broker.ca_file),
        "certificate verify failed": Broker.at(broker.tls_url, USER, PASSWORD),
        "whether it takes TLS": Broker.at(broker.tls_url.replace("mqtts", "mqtt")),
        "Connection refused": Broker.at(f"mqtt://127.0.0.1:{needs.free_port()}"),
    }.items():
        with pytest.raises(MqttError, match=fault):
            await Connection(to).open()


@pytest.mark.parametrize("url", ["url", "ws_url"])
async def test_a_session_keeps_what_was_not_acknowledged(broker, url):
    def session():
        return Connection(Broker.at(getattr(broker, url)), url, session_seconds=60)

    async with session() as link:
        await link.subscribe([f"{url}/#"])
        for text in ("taken", "read only"):
            await asyncio.to_thread(broker.publish, f"{url}/a", text)
        link.acknowledge(await link.receive())
        await link.receive()
        await link.publish("flush", b"")
    await asyncio.to_thread(broker.publish, f"{url}/a", "while away")
    async with session() as link:
        assert link.session_present
        assert [(await link.receive()).payload for _ in "12"] == [b"read only", b"while away"]


def descriptors():
    return len(list(Path("/proc/self/fd").iterdir()))


async def test_a_connection_that_has_ended_keeps_no_descriptor(broker):
    gc.collect()
    gc.disable()
    try:
        before = descriptors()
        links = [await Connection(Broker.at(url), "same").open() for url in [broker.url] * 3]
        links.append(await Connection(Broker.at(broker.ws_url), "same").open())
        links[-1].close()  # the broker has thrown out the others, for their client id
        with pytest.raises(MqttError, match="Not authorized"):
            await Connection(Broker.at(broker.tls_url, USER, "wrong", broker.ca_file)).open()
        await until(lambda: descriptors() <= before)
    finally:
        gc.enable()
    with pytest.raises(MqttError, match="closed"):
        await links[-1].publish("origin/a", b"1")


async def test_what_paho_has_queued_is_not_written_once_another_engine_has_taken_over(broker):
    to = Broker.at(broker.url)
    async with Connection(to) as listener, Connection(to) as woken, Connection(to) as engine:
        await listener.subscribe(["order/#"])
        token = holds_lock.set(lambda: False)
        with pytest.raises(MqttError, match="another engine"):
            await woken.publish("order/a", b"old")
        holds_lock.reset(token)
        await engine.publish("order/a", b"new")
        assert (await listener.receive()).payload == b"new" and not woken.is_open
