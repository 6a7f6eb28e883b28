"""Checks passwords off the event loop, and slows guessing without locking anybody out.

Wrong guesses count against where they came from, never against a name alone. A browser that the
operator has logged in with before has an allowance and a thread that no stranger can use up.
"""

import asyncio
import hmac
import math
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_network

import structlog
from aiohttp import web

from relayd import clock
from relayd.config.web import OperatorSettings, WebSettings
from relayd.web.credentials import is_password, same

log = structlog.get_logger()

MAX_WAITING = 16  # strangers' guesses in the queue for the hash
MAX_REMEMBERED = 10_000


class RateLimit:
    """`burst` failures at once for each key, then one every `seconds`."""

    def __init__(self, burst: int, seconds: float, now: Callable[[], float] = clock.uptime) -> None:
        self._burst, self._seconds, self._now = burst, seconds, now
        self._clear_at: dict[str, float] = {}

    def wait(self, key: str) -> float:
        debt = self._clear_at.get(key, 0) - self._now()
        return max(0, debt - (self._burst - 1) * self._seconds)

    def spend(self, key: str) -> None:
        self._clear_at[key] = max(self._clear_at.pop(key, 0), self._now()) + self._seconds
        if len(self._clear_at) > MAX_REMEMBERED:
            del self._clear_at[next(iter(self._clear_at))]

    def refund(self, key: str) -> None:
        if key in self._clear_at:
            self._clear_at[key] -= self._seconds


class Passwords:
    def __init__(self, settings: WebSettings) -> None:
        self._operators = {each.name.casefold(): each for each in settings.operators}
        self._by_name = RateLimit(burst=5, seconds=10)  # for one name from one place
        self._by_place = RateLimit(burst=20, seconds=2)
        self._threads = {known: ThreadPoolExecutor(1, "password") for known in (True, False)}
        self._waiting = 0

    async def check(
        self, name: str, password: str, address: str, known_as: str | None
    ) -> OperatorSettings | None:
        """`known_as` names a browser or a session that has proved itself before."""
        place = known_as or _network(address)
        name = name.strip().casefold()
        allowances = (self._by_name, f"{place} {name}"), (self._by_place, place)
        crowded = not known_as and self._waiting >= MAX_WAITING
        if wait := math.ceil(max(crowded, *(each.wait(key) for each, key in allowances))):
            raise web.HTTPTooManyRequests(
                text=f"too many wrong passwords; try again in {wait} s",
                headers={"Retry-After": str(wait)},
            )
        for allowance, key in allowances:  # first, so that guesses made at once all count
            allowance.spend(key)
        operator = self._operators.get(name)
        stored = operator.password_hash.get_secret_value() if operator else None
        self._waiting += 1
        try:
            thread = self._threads[bool(known_as)]
            right = await asyncio.wrap_future(thread.submit(is_password, password, stored))
        finally:
            self._waiting -= 1
        if not right:
            # An unknown name may be a password in the wrong box.
            log.warning("login_refused", operator=operator and operator.name, address=address)
            return None
        for allowance, key in allowances:
            allowance.refund(key)
        return operator

    def knows(self, name: str, device_token: str) -> bool:
        """Whether a browser got `device_token` by logging in under this name."""
        operator = self._operators.get(name.strip().casefold())
        return operator is not None and same(
            device_token, device_token_for(operator, device_token.partition(".")[0])
        )

    def close(self) -> None:
        for thread in self._threads.values():
            thread.shutdown(wait=False, cancel_futures=True)


def device_token_for(operator: OperatorSettings, nonce: str = "") -> str:
    nonce = nonce or secrets.token_hex(8)
    key = operator.password_hash.get_secret_value().encode()
    return f"{nonce}.{hmac.digest(key, nonce.encode(errors='replace'), 'sha256').hex()}"


def _network(address: str) -> str:
    """One IPv6 subscriber has a whole /64."""
    return str(ip_network((address, 64), strict=False)) if ":" in address else address
