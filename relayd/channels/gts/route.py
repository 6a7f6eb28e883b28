"""The base of all GTS routes: a gateway's name, its counters, and the wording of faults."""

import os
import socket
import ssl

from relayd.channels.base import Route, Services
from relayd.channels.gts.settings import Endpoint, Gateway
from relayd.formats.wmo import GtsMessage, cyclic
from relayd.printable import printable


class Counter:
    """Numbers that go on across restarts. One that never left us is used again."""

    def __init__(self, services: Services, name: str, digits: int) -> None:
        self._services = services
        self._name = name
        self._digits = digits
        self._unused: list[str] = []

    async def take(self) -> str:
        if self._unused:
            return self._unused.pop()
        return cyclic(await self._services.next_number(self._name), self._digits)

    def give_back(self, number: str) -> None:
        self._unused.append(number)


class Circuit:
    """One gateway, as its primary and its backup both see it."""

    def __init__(self, gateway: Gateway, centre: str, services: Services) -> None:
        self.gateway = gateway
        self.centre = centre
        self.services = services
        self.sequence = Counter(services, f"gts.sequence.{gateway.name}", gateway.sequence_digits)
        self.files = Counter(services, f"gts.file.{gateway.name}", 8)


class GatewayRoute(Route[GtsMessage]):
    exclusive = True  # a gateway drops its first link when a second one opens

    def __init__(self, name: str, circuit: Circuit, endpoint: Endpoint) -> None:
        self.name = name
        self.settings = (circuit.gateway, circuit.centre)
        self.circuit = circuit
        self.endpoint = endpoint

    def serves(self, address: str) -> bool:
        return address == self.circuit.gateway.name


def explain(error: BaseException) -> str:
    """One short printable line, since it may hold a peer's words."""
    words = str(error) or type(error).__name__
    if isinstance(error, TimeoutError):
        words = "no answer in time"
    elif isinstance(error, socket.gaierror | ssl.SSLError):
        words = error.strerror or words
    elif isinstance(error, OSError) and error.errno:
        words = os.strerror(error.errno) + (f": {error.filename}" if error.filename else "")
    return printable(words[:300])
