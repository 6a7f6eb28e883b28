"""The Prometheus metrics. No label holds an address, a country or an id.

Counting is plain arithmetic, so a daemon that nobody scrapes never loads the client library.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, product
from typing import TYPE_CHECKING, Any

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.dispatch.active import Change
from relayd.dispatch.queue import Queue
from relayd.journal import drops, queries
from relayd.journal.arrivals import Disposition
from relayd.journal.records import OPEN, State
from relayd.journal.tables import Reader
from relayd.status.health import Health

if TYPE_CHECKING:
    from prometheus_client import Metric

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
BUCKETS = (0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, float("inf"))
ENDS = [state for state in State if state not in OPEN]


class Counters:
    """Counts the deliveries that this process has seen end, as a listener of the dispatcher."""

    def __init__(self) -> None:
        self.ended: Counter[tuple[str, str, str]] = Counter()  # by channel, mode and state
        self.buckets: Counter[tuple[str, str, int]] = Counter()
        self.seconds: dict[tuple[str, str], float] = {}

    def __call__(self, changes: Sequence[Change]) -> None:
        for entry, before, after in changes:
            if after.state in OPEN or (before and before.state is after.state):
                continue
            series = after.channel, "notice" if entry.notice else entry.mode
            self.ended[*series, after.state] += 1
            if after.ts1:
                seconds = max((after.ts1 - entry.ts0).total_seconds(), 0)
                self.buckets[*series, bisect_left(BUCKETS, seconds)] += 1
                self.seconds[series] = self.seconds.get(series, 0) + seconds


def counters_of(queue: Queue) -> Counters:
    """Return the queue's counters. They start with the first call, and outlive a reload."""
    for listener in queue.listeners:
        if isinstance(listener, Counters):
            return listener
    queue.listeners.append(counters := Counters())
    return counters


@dataclass(frozen=True)
class Gauge:
    name: str
    help: str
    values: Mapping[Any, float] | float | None  # by labels, if it has any; None if unknown
    labels: Sequence[str] = ()
    only_rises: bool = False  # a count that the journal keeps; Prometheus gets it as a counter


@dataclass(frozen=True)
class Snapshot:
    """The metrics at one moment. It is taken on the event loop, and rendered off it."""

    gauges: Sequence[Gauge]
    channels: Sequence[str]
    counters: Counters

    def render(self) -> bytes:
        from prometheus_client import PROCESS_COLLECTOR, generate_latest

        return generate_latest(self) + generate_latest(PROCESS_COLLECTOR)

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import core, utils

        for gauge in self.gauges:
            kind = core.CounterMetricFamily if gauge.only_rises else core.GaugeMetricFamily
            family = kind(f"relayd_{gauge.name}", gauge.help, labels=gauge.labels)
            values = gauge.values if isinstance(gauge.values, Mapping) else {(): gauge.values}
            for labels, value in values.items():
                if value is not None:
                    family.add_metric(labels, value)
            yield family
        ended = core.CounterMetricFamily(
            "relayd_deliveries", "Deliveries that have ended.", labels=("channel", "mode", "state")
        )
        times = core.HistogramMetricFamily(
            "relayd_delivery_seconds", "TS1 - TS0 of each delivery.", labels=("channel", "mode")
        )
        # Every series exists from the start, or increase() would miss the first failure.
        for series in product(self.channels, (*Mode, "notice")):
            for state in ENDS:
                ended.add_metric((*series, state), self.counters.ended[*series, state])
            counts = accumulate(self.counters.buckets[*series, n] for n in range(len(BUCKETS)))
            buckets = list(zip(map(utils.floatToGoString, BUCKETS), counts, strict=True))
            times.add_metric(series, buckets, self.counters.seconds.get(series, 0))
        yield ended
        yield times


async def snapshot(
    queue: Queue, health: Health, count_alarms: Callable[[Reader], Mapping[str, int]]
) -> Snapshot:
    """Take the present value of every metric. `count_alarms` gives the active alarms by kind."""
    channels = list(queue.setup.channels)
    relay = queue.setup.config.relay
    sources = [each.name for each in relay.sources if each.spec.gts_traffic] if relay else []
    gauges = await queue.journal.read(
        lambda tx: _of_journal(tx, channels, count_alarms(tx)) + _of_relay(tx, sources)
    )
    counters, steady = counters_of(queue), Counters()
    steady.ended, steady.buckets = counters.ended.copy(), counters.buckets.copy()
    steady.seconds = counters.seconds.copy()
    return Snapshot([*_of_daemon(queue, health), *gauges], channels, steady)


def _of_daemon(queue: Queue, health: Health) -> list[Gauge]:
    routes, time, wrong = health.routes.states, clock.state(), health.problems()
    up = {key: each.up for key, each in routes.items()}
    probed = {key: each.probed.timestamp() for key, each in routes.items() if each.probed}
    route = "channel", "route"
    database = replica.attached if (replica := queue.journal.replica) else None
    return [
        Gauge("ready", "1 if a warning could be sent now.", health.readiness()["ready"]),
        Gauge("dry_run", "1 if this daemon reaches nobody.", queue.setup.dry_run),
        Gauge("last_turn_age_seconds", "Time since the dispatcher ran.", health.turn_age),
        Gauge("route_up", "1 if the route is up.", up, route),
        Gauge("route_probed_timestamp_seconds", "When the route was last probed.", probed, route),
        Gauge("clock_synchronised", "1 if the clock is synchronised.", time["synchronised"]),
        Gauge("clock_max_error_seconds", "The clock's worst error.", time["max_error_s"]),
        Gauge("journal_writable", "1 if the journal can be written.", not queue.journal.fault),
        Gauge("database_up", "1 if the shared database answers.", database),
        Gauge("problems", "Faults of this daemon, as in `relayd status`.", len(wrong)),
    ]


def _of_journal(tx: Reader, channels: Sequence[str], alarms: Mapping[str, int]) -> list[Gauge]:
    waiting = dict.fromkeys(product(channels, OPEN), 0) | queries.queue(tx)
    standing = {(kind,): count for kind, count in alarms.items()}
    tests = tx.entries(mode=Mode.TEST, notice=False, limit=1)
    tested = tests[0].accepted_at.timestamp() if tests else None
    return [
        Gauge("queue_length", "Deliveries that have not ended.", waiting, ("channel", "state")),
        Gauge(
            "held",
            "Bulletins that wait for a person.",
            queries.count_arrivals(tx, Disposition.HELD),
        ),
        Gauge("alarms", "Alarms that stand.", standing, ("kind",)),
        Gauge("last_test_timestamp_seconds", "When a test was last accepted.", tested),
    ]


def _of_relay(tx: Reader, sources: Sequence[str]) -> list[Gauge]:
    dropped = {(each["source"], each["reason"]): each["count"] for each in drops.listed(tx)}
    traffic = {(name,): tx.own(f"relay:traffic:{name}", {}) for name in sources}
    return [
        Gauge(name, help, {k: v.get(key, 0) for k, v in traffic.items()}, ("source",), True)
        for name, key, help in (
            ("relay_unrelated", "unrelated", "Routine bulletins that a GTS source dropped."),
            ("relay_sequence_gaps", "gaps", "Gaps in a GTS source's sequence numbers."),
        )
    ] + [Gauge("dropped", "Inputs that left no record.", dropped, ("source", "reason"), True)]
