"""The report's three charts, as inline SVG. None of them needs colour to be read."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from statistics import median
from typing import Literal

from markupsafe import Markup

from relayd.channels.base import Verdict
from relayd.printable import who
from relayd.replies import AttemptReply
from relayd.reports.measures import FAX
from relayd.reports.model import AnswerRow, CountryRow, DeliveryRow
from relayd.reports.wording import channel_title, channels_among, counted, span, time_of_day
from relayd.status.map import tag

WIDTH, LEFT, RIGHT, TOP, AXIS = 720, 124, 694, 10, 42
DECADES = {
    0.01: "0.01 s",
    0.1: "0.1 s",
    1: "1 s",
    10: "10 s",
    60: "1 min",
    180: "3 min",
    600: "10 min",
    1800: "30 min",
    3600: "1 h",
    21600: "6 h",
    86400: "1 day",
    86400 * 30: "30 days",
    86400 * 365: "1 year",
}
CLOCK_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 43200)
Curve = Literal["ts1_s", "fax_s", "receiver_ts1_s", "acknowledged_s"]
CURVES: dict[Curve, tuple[str, str]] = {
    "ts1_s": ("any", "First copy, by any channel"),
    "fax_s": ("fax", "Fax confirmed"),
    "receiver_ts1_s": ("heard", "Received, by their own account"),
    "acknowledged_s": ("acked", "Acknowledged"),
}
MOST_NAMED_CALLS = 600  # beyond this, tooltips would only weigh the page down

Scale = Callable[[float], float]
Call = tuple[float, float, DeliveryRow, AttemptReply]  # start, end, the delivery and the attempt


def countries_reached(countries: Sequence[CountryRow]) -> Markup | None:
    curves = {key: sorted(t for row in countries if (t := row[key]) is not None) for key in CURVES}
    curves = {key: times for key, times in curves.items() if times}
    if not curves:
        return None
    total, left, bottom = len(countries), 44, 190
    x, parts = _log_axis([t for times in curves.values() for t in times], left, bottom)

    def y(count: int) -> float:
        return bottom - (bottom - TOP - 6) * count / total

    for count in {0, total // 2, total}:
        parts.append(tag("line", "grid", x1=left, x2=RIGHT, y1=y(count), y2=y(count)))
        parts.append(tag("text", "end", str(count), x=left - 8, y=y(count) + 4))
    said = []
    for n, (key, times) in enumerate(curves.items()):
        style, name = CURVES[key]
        steps = {round(x(time)): count for count, time in enumerate(times, 1)}
        path = "".join(f"H{at}V{y(count):.1f}" for at, count in steps.items())
        parts.append(tag("path", f"curve {style}", d=f"M{left} {bottom}{path}H{RIGHT}"))
        said.append(f"{name}: {len(times)} by {span(times[-1])}")
        at, line = left + n % 2 * 340, bottom + AXIS + 14 + n // 2 * 18
        parts.append(tag("path", f"curve {style}", d=f"M{at} {line - 4}h28"))
        parts.append(tag("text", "label", said[-1], x=at + 36, y=line))
    height = bottom + AXIS + 4 + (len(curves) + 1) // 2 * 18
    return _svg(height, f"Of {counted(total, 'recipient')}. {'. '.join(said)}.", parts)


def latency(deliveries: Sequence[DeliveryRow], answers: Sequence[AnswerRow]) -> Markup | None:
    """A row of dots for each channel, and one below it for the receivers' own times."""
    rows = []
    named = [*(each["channel"] for each in deliveries), *(each["channel"] for each in answers)]
    for channel in channels_among(filter(None, named)):
        name = channel_title(channel)
        for label, style, source in (
            (name, "ours", deliveries),
            (f"{name}, received", "theirs", answers),
        ):
            times = [
                r["ts1_s"] for r in source if r["channel"] == channel and r["ts1_s"] is not None
            ]
            if times:
                rows.append((label, style, times))
    if not rows:
        return None
    pitch = 46
    bottom = TOP + pitch * len(rows)
    x, parts = _log_axis([time for *_, times in rows for time in times], LEFT, bottom)
    for n, (label, style, times) in enumerate(rows):
        y, middle = TOP + pitch * n + 28, median(times)
        parts.append(tag("text", "label end", label, x=LEFT - 12, y=y + 4))
        parts.append(tag("line", "range", x1=x(min(times)), x2=x(max(times)), y1=y, y2=y))
        for at, count in Counter(round(x(time) / 3) * 3 for time in times).items():
            for lift in (0, -4, 4, -8, 8)[:count]:
                parts.append(tag("circle", style, cx=at, cy=y + lift, r=2.4))
        parts.append(tag("line", "median", x1=x(middle), x2=x(middle), y1=y - 12, y2=y + 12))
        parts.append(tag("text", "label middle", span(middle), x=x(middle), y=y - 16))
    said = (f"{label}: median {span(median(times))}" for label, _, times in rows)
    return _svg(bottom + AXIS, f"Time from TS0. {'. '.join(said)}.", parts)


def fax_lines(deliveries: Sequence[DeliveryRow], now: str) -> Markup | None:
    routes = lanes(deliveries, now)
    calls = [call for route in routes.values() for lane in route for call in lane]
    if not calls:
        return None
    count = sum(map(len, routes.values()))
    pitch = max(3, min(24, 600 // count))
    heights = {name: max(pitch * len(route), 16) + 4 for name, route in routes.items()}
    bottom = TOP + sum(heights.values())
    x, parts = _clock_axis(min(c[0] for c in calls), max(c[1] for c in calls), bottom)
    top = TOP
    for name, route in routes.items():
        parts.append(tag("line", "grid", x1=0, x2=RIGHT, y1=top, y2=top))
        for n, piece in enumerate(_fit(name, 1 if heights[name] < 36 else 2)):
            y = top + min(heights[name] / 2 + 4, 18) + 13 * n
            parts.append(tag("text", "label", piece, x=0, y=y))
        for n, lane in enumerate(route):
            for call in lane:
                parts += _bar(call, x, top + 4 + n * pitch, max(pitch - 4, 2), len(calls))
        top += heights[name]
    key = (("done", "Confirmed"), ("failed", "× Failed"), ("unsure", "? Unknown, or under way"))
    for n, (style, name) in enumerate(key):
        at, line = LEFT + n * 130, bottom + AXIS + 12
        parts.append(tag("rect", style, x=at, y=line - 10, width=22, height=12, rx=2))
        parts.append(tag("text", "label", name, x=at + 30, y=line))
    said = f"{counted(len(calls), 'fax call')} on {counted(count, 'line')}, over time."
    return _svg(bottom + AXIS + 20, said, parts)


def lanes(deliveries: Sequence[DeliveryRow], now: str) -> dict[str, list[list[Call]]]:
    """A fax server does not say which line it used, so each call takes the first free lane."""
    calls = [
        (_seconds(attempt["started"]), _seconds(attempt["ended"] or now), each, attempt)
        for each in deliveries
        if each["channel"] == FAX
        for attempt in each["attempts"]
        if attempt["outcome"] != Verdict.ROUTE_DOWN
    ]
    several_hosts = len({attempt["host"] for *_, attempt in calls}) > 1
    routes: dict[str, list[list[Call]]] = defaultdict(list)
    for call in sorted(calls, key=lambda call: call[:2]):
        host, name = call[3]["host"], call[3]["route"]
        route = routes[f"{host}: {name}" if several_hosts else name]
        if free := next((lane for lane in route if lane[-1][1] <= call[0]), None):
            free.append(call)
        else:
            route.append([call])
    return dict(sorted(routes.items(), key=lambda item: (len(item[0]), item[0])))


def _fit(name: str, lines: int, width: int = 18) -> list[str]:
    """Routes differ at either end of their names, so it is the middle that goes."""
    if len(name) > (room := lines * width):
        name = f"{name[: room // 2 - 1]}…{name[-room // 2 :]}"
    return [name[start : start + width] for start in range(0, len(name), width)]


def _bar(call: Call, x: Scale, y: float, height: float, among: int) -> Iterator[Markup]:
    start, end, each, attempt = call
    style, sign = "failed", "×"
    if attempt["outcome"] == Verdict.ACCEPTED:
        style, sign = "done", ""
    elif attempt["outcome"] in (None, Verdict.UNKNOWN):
        style, sign = "unsure", "?"
    length = x(end) - x(start)
    width = max(length * 0.9, 0.5) if length < 9 else length - 2
    if length < 9 and sign:  # no room for the sign, and an outline would swell it
        style, y, height = f"{style} thin", y + height / 2, height / 2
    tip = Markup()
    if among <= MOST_NAMED_CALLS:
        name = f"{who(each['country'], each['institution'])} {each['address']}"
        when = f"{time_of_day(attempt['started'])} UTC, {span(end - start)}"
        tip = tag("title", "", f"{name}: {when}; {attempt['detail'][:120]}")
    yield tag(
        "rect", style, tip, x=x(start) + (length - width) / 2, y=y, width=width, height=height, rx=2
    )
    for label in (f"{sign}{each['sequence'] or ''}", sign):
        if label and height >= 13 and width >= 6 * len(label) + 1:
            at = x(start) + length / 2
            yield tag("text", f"code on-{style}", label, x=at, y=y + height / 2 + 3.5)
            break


def _log_axis(times: Sequence[float], left: int, bottom: float) -> tuple[Scale, list[Markup]]:
    """Email takes a second and fax takes minutes; only a logarithmic axis shows both."""
    low = max((tick for tick in DECADES if tick < min(times)), default=min(DECADES))
    high = min((tick for tick in DECADES if tick > max(*times, low)), default=max(times))

    def x(time: float) -> float:
        return left + (RIGHT - left) * math.log(max(time, low) / low) / math.log(high / low)

    ticks = [(x(tick), name) for tick, name in DECADES.items() if low <= tick <= high]
    return x, _axis(ticks, left, bottom, "Time after TS0, on a logarithmic scale")


def _clock_axis(start: float, end: float, bottom: float) -> tuple[Scale, list[Markup]]:
    length = max(end - start, 1)
    step = next((s for s in CLOCK_STEPS if length / s <= 7), 86400 * math.ceil(length / 604800))

    def x(time: float) -> float:
        return LEFT + (RIGHT - LEFT) * (time - start) / length

    ticks = [
        (x(tick), f"{datetime.fromtimestamp(tick, UTC):{'%H:%M:%S' if step < 86400 else '%m-%d'}}")
        for tick in range(math.ceil(start / step) * step, int(start + length) + 1, step)
    ]
    return x, _axis(ticks, LEFT, bottom, "UTC")


def _axis(ticks: Sequence[tuple[float, str]], left: int, bottom: float, title: str) -> list[Markup]:
    parts = [tag("line", "range", x1=left, x2=RIGHT, y1=bottom, y2=bottom)]
    free_from = 0.0
    for at, name in ticks:
        if at >= free_from:
            parts.append(tag("line", "grid", x1=at, x2=at, y1=TOP, y2=bottom + 4))
            parts.append(tag("text", "middle", name, x=at, y=bottom + 17))
            free_from = at + 44
    return [*parts, tag("text", "middle", title, x=(left + RIGHT) / 2, y=bottom + 34)]


def _seconds(moment: str) -> float:
    return datetime.fromisoformat(moment).timestamp()


def _svg(height: float, description: str, parts: Sequence[Markup]) -> Markup:
    about = {"role": "img", "aria-label": description, "viewBox": f"0 0 {WIDTH} {height}"}
    return tag("svg", "chart", Markup().join(parts), **about)
