"""The types of the API's replies, which the command line reads too. `web/openapi.yaml` has more.

Times are text, as `clock.iso` writes them. A key that has been released is never removed.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

Counts = dict[str, dict[str, int]]  # by channel, then by state


class RouteHealth(TypedDict):
    channel: str
    name: str
    up: bool
    detail: str
    since: str
    probed: str | None
    slots: int
    busy: int


class HostStatus(TypedDict):
    name: str
    alive: bool
    seen: str
    routes: list[RouteHealth]
    differs: list[str]


class DaemonStatus(TypedDict):
    centre: str
    host: str
    dry_run: bool
    time: str
    clock: Mapping[str, Any]
    routes: list[RouteHealth]
    open: list[str]
    hosts: list[HostStatus]
    problems: list[str]


class Readiness(TypedDict):
    ready: bool
    dry_run: bool
    reasons: list[str]
    warnings: list[str]


class AlarmReply(TypedDict):
    key: str
    kind: str
    text: str
    since: str
    bulletin: str | None
    voice: list[str]
