"""A connection to an MQTT 5 broker, for WIS2 in both directions.

It is built on paho, because aiomqtt hides a broker's refusal of a message and acknowledges a
message before the program has read it. paho's thread does the network work.
"""

import asyncio
import re
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import unquote, urlsplit

from relayd.formats.addresses import wire_host
from relayd.net import lookup
from relayd.net.tls import client_context
from relayd.threads import holds_lock, in_own_thread

if TYPE_CHECKING:
    from paho.mqtt.client import Client

PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
KEEPALIVE_SECONDS = 20  # a dead link is noticed within twice this
MAX_PACKET_BYTES = 1 << 20  # the broker is asked to send nothing larger
NO_SUBSCRIBERS = "No matching subscribers (16)"  # a PUBACK, and no error
MAX_UNACKNOWLEDGED = 100

_SHARED = re.compile(r"^\$(?:share/[^/]+|queue)/")  # MQTT 5, 4.8.2; $queue is EMQX's older form


class MqttError(Exception):
    """The connection could not be made, or has ended. The text holds no secret."""


class RefusedError(MqttError):
    """The broker answered a request with an error code. The connection is still open."""

    def __init__(self, what: str, reason: Any) -> None:
        super().__init__(f"the broker refused {what}: {_words(reason)}")
        # Not authorized, a bad topic, too large or a bad payload: asking again will not help.
        self.for_good = reason.value in (135, 143, 144, 149, 153)


@dataclass(frozen=True)
class Broker:
    scheme: str
    host: str
    port: int
    path: str = ""  # of a WebSocket
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None

    @classmethod
    def at(
        cls,
        url: str,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
    ) -> Self:
        """Read a broker's URL, whose login counts if none is given. Raises ValueError."""
        cure = "write it as mqtts://HOST or mqtts://HOST:PORT; mqtt://, wss:// and ws:// work too"
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise ValueError(cure) from None
        if parts.scheme not in PORTS or not parts.hostname or port == 0:
            raise ValueError(cure)
        if parts.scheme.startswith("mqtt") and parts.path.strip("/"):
            raise ValueError("a topic does not belong in the URL; give it under its own key")
        return cls(
            parts.scheme,
            wire_host(parts.hostname),
            port or PORTS[parts.scheme],
            parts.path,
            username or unquote(parts.username or "") or None,
            password or unquote(parts.password or "") or None,
            ca_file,
        )

    @property
    def secure(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == PORTS[self.scheme] else f"{host}:{self.port}"


@dataclass(frozen=True)
class Received:
    topic: str
    payload: bytes
    packet_id: int
    qos: int


class Connection:
    """One network connection. It does not reconnect: after an `MqttError`, open another.

    With `session_seconds` and a fixed `client_id`, the broker keeps the subscriptions and all
    that was not acknowledged for that long. Two hosts must not share a `client_id`.
    """

    def __init__(
        self, broker: Broker, client_id: str = "", session_seconds: int = 0, timeout: float = 10
    ) -> None:
        self.session_present = False  # whether the broker still had the session
        self._broker, self._session_seconds, self._timeout = broker, session_seconds, timeout
        self._loop = asyncio.get_running_loop()
        self._answers: dict[int, asyncio.Future[Any]] = {}  # by packet id; 0 is the CONNACK
        self._inbox: asyncio.Queue[Received | None] = asyncio.Queue()
        self._ended = ""  # why
        self._may_write: Callable[[], bool] = lambda: True
        self._paho: Client | None = self._new_client(client_id)

    @property
    def _client(self) -> "Client":
        if self._paho is None:
            raise MqttError(self._ended)
        return self._paho

    @property
    def is_open(self) -> bool:
        return not self._ended and self._client.is_connected()

    async def open(self) -> Self:
        connack = self._answers[0] = self._loop.create_future()
        try:
            await lookup.resolve(self._broker.host, self._broker.port)
            async with asyncio.timeout(self._timeout):
                await in_own_thread(self._connect)
                answer = await connack
        except TimeoutError:
            raise self._end(f"no answer within {self._timeout:g} s") from None
        except (OSError, ValueError) as error:
            raise self._end(f"cannot connect: {error or type(error).__name__}") from None
        except BaseException:
            self.close()
            raise
        if answer is None:
            raise MqttError(f"{self._ended}; check the port, and whether it takes TLS and MQTT 5")
        self.session_present, reason = answer
        if reason.is_failure:
            self.close()
            raise MqttError(f"the broker refused the connection: {_words(reason)}")
        return self

    async def publish(self, topic: str, payload: bytes) -> str:
        """Publish with QoS 1. Returns the words of a PUBACK that has no error code."""
        self._may_write = holds_lock.get()  # here, since a mere probe may have opened it
        reason = await self._answer(self._client.publish(topic, payload, qos=1).mid)
        if reason.is_failure:
            raise RefusedError("the message", reason)
        return _words(reason)

    async def subscribe(self, topics: Sequence[str]) -> None:
        """Subscribe with QoS 1."""
        _, packet_id = self._client.subscribe([(topic, 1) for topic in topics])
        if packet_id is None:
            raise self._end("the connection was lost")
        for topic, reason in zip(topics, await self._answer(packet_id), strict=False):
            if reason.is_failure:
                raise RefusedError(f"the topic {topic}", reason)

    async def receive(self) -> Received:
        """Waits for the next message. The broker keeps it until `acknowledge`."""
        if self._ended or (message := await self._inbox.get()) is None:
            raise MqttError(self._ended)
        return message

    def acknowledge(self, message: Received) -> None:
        """Acknowledge a message. MQTT wants this in the order of arrival."""
        if not self._ended:
            self._client.ack(message.packet_id, message.qos)

    def close(self) -> None:
        self._end("the connection was closed")

    async def __aenter__(self) -> Self:
        return await self.open()

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def _new_client(self, client_id: str) -> "Client":
        from paho.mqtt.client import Client, MQTTv5
        from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

        connection = self

        class FencedClient(Client):
            """After a freeze, paho's thread would send its queue, perhaps behind newer messages."""

            is_fenced = False

            def loop_write(self) -> MQTTErrorCode:
                self.is_fenced = self.is_fenced or not connection._may_write()
                if not self.is_fenced:
                    return super().loop_write()
                connection._soon(connection._end, "another engine has taken over")
                return MQTTErrorCode.MQTT_ERR_CONN_LOST

        client = FencedClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=MQTTv5,
            transport="websockets" if self._broker.scheme.startswith("ws") else "tcp",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = self._timeout
        client.on_connect = lambda _, __, flags, reason, ___: self._soon(
            self._answered, 0, (flags.session_present, reason)
        )
        client.on_publish = lambda _, __, id, reason, ___: self._soon(self._answered, id, reason)
        client.on_subscribe = lambda _, __, id, codes, ___: self._soon(self._answered, id, codes)
        client.on_message = lambda _, __, m: self._soon(
            self._inbox.put_nowait, Received(m.topic, bytes(m.payload), m.mid, m.qos)
        )
        client.on_disconnect = lambda _, __, flags, reason, ___: self._soon(
            self._end,
            f"the broker ended the connection: {_words(reason)}"
            if flags.is_disconnect_packet_from_server
            else "the connection was lost",
        )
        return client

    def _connect(self) -> None:
        from paho.mqtt.packettypes import PacketTypes
        from paho.mqtt.properties import Properties

        broker, client = self._broker, self._client
        if broker.secure:
            client.tls_set_context(client_context(broker.ca_file))
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        client.ws_set_options(broker.path or "/mqtt")
        asked = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        asked.SessionExpiryInterval = self._session_seconds
        asked.MaximumPacketSize = MAX_PACKET_BYTES
        asked.ReceiveMaximum = MAX_UNACKNOWLEDGED
        clean = not self._session_seconds
        client.connect(
            broker.host, broker.port, KEEPALIVE_SECONDS, clean_start=clean, properties=asked
        )
        if isinstance(link := client.socket(), socket.socket):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        if self._ended:  # given up meanwhile
            client.disconnect()

    async def _answer(self, packet_id: int) -> Any:
        if self._ended:
            raise MqttError(self._ended)
        future = self._answers[packet_id] = self._loop.create_future()
        try:
            async with asyncio.timeout(self._timeout):
                answer = await future
        except TimeoutError:
            raise self._end(f"no answer within {self._timeout:g} s") from None
        if answer is None:
            raise MqttError(self._ended)
        return answer

    def _soon(self, call: Callable[..., object], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(call, *arguments)

    def _answered(self, packet_id: int, answer: object) -> None:
        if (future := self._answers.pop(packet_id, None)) and not future.done():
            future.set_result(answer)

    def _end(self, why: str) -> MqttError:
        if not self._ended:
            self._ended = why
            self._inbox.put_nowait(None)
            for packet_id in list(self._answers):
                self._answered(packet_id, None)
            # paho closes its two wake-up sockets only when nothing refers to its client any more.
            client, self._paho = self._client, None
            if client.socket():
                client.disconnect()
        return MqttError(self._ended)


def matches(subscription: str, topic: str) -> bool:
    """Return whether a subscription covers a topic. A shared one's prefix is not in the topic."""
    from paho.mqtt.client import topic_matches_sub

    return topic_matches_sub(_SHARED.sub("", subscription), topic)


def _words(reason: Any) -> str:
    return f"{reason} ({reason.value})"
