"""A report's timeline (the CTE manual's story book). Its length does not grow with the roster."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from relayd.channels.base import Verdict
from relayd.channels.registry import spec_of
from relayd.clock import iso
from relayd.journal.records import Attempt, Entry
from relayd.printable import who
from relayd.reports.evidence import Sending
from relayd.reports.measures import CTE_CHANNELS, attempts_made
from relayd.reports.model import AckRow, CountryRow, TimelineRow
from relayd.reports.wording import channel_name, channels_among, counted

Line = tuple[datetime, str, str]  # when, the manual's name for that time if it has one, and what


def timeline(
    sending: Sending, countries: Sequence[CountryRow], acks: Sequence[AckRow]
) -> list[TimelineRow]:
    lines = [
        *_acceptance(sending),
        *_channels(sending),
        *_reach(sending.entry.ts0, countries, acks),
        *_faults_and_actions(sending),
    ]
    if sending.tse:
        done = sum(each.ts1 is not None for each in sending.deliveries)
        total = counted(len(sending.deliveries), "copy", "copies")
        lines.append((sending.tse, "TSE", f"Dissemination is over: {done:,} of {total} delivered."))
    lines.sort(key=lambda line: line[0])
    return [_row(sending.entry, *line, sending.after(line[0])) for line in lines]


def notice_line(notice: Entry) -> TimelineRow:
    text = f"A notice is accepted: {notice.title}"
    return _row(notice, notice.accepted_at, "", text, None)


def route_faults(sending: Sending) -> dict[str, list[Attempt]]:
    """The attempts that each route could not make, oldest first."""
    faults: dict[str, list[Attempt]] = {}
    attempts = (
        a for d in sending.deliveries for a in d.attempts if a.outcome == Verdict.ROUTE_DOWN
    )
    for attempt in sorted(attempts, key=lambda attempt: attempt.started):
        faults.setdefault(attempt.route, []).append(attempt)
    return faults


def _row(entry: Entry, at: datetime, stamp: str, text: str, after: float | None) -> TimelineRow:
    return {
        "bulletin": entry.id,
        "at": iso(at),
        "stamp": stamp or None,
        "text": text,
        "after_s": after,
    }


def _acceptance(sending: Sending) -> Iterator[Line]:
    entry = sending.entry
    yield entry.ts0, "TS0", "The centre knows that a message must go out."
    for arrival in sending.arrivals[:10]:
        yield arrival.at, "", f"A copy comes in from {arrival.source} ({arrival.state})."
    origin = f" from {entry.actor}" if entry.actor else ""
    origin += f" ({entry.source})" if entry.source else ""
    copies = counted(len(sending.deliveries), "copy", "copies")
    yield entry.accepted_at, "", f"relayd accepts the message{origin} and queues {copies}."


def _channels(sending: Sending) -> Iterator[Line]:
    for channel in channels_among(each.channel for each in sending.deliveries):
        sent = [each for each in sending.deliveries if each.channel == channel]
        name = channel_name(channel)
        attempts = [attempts_made(each) for each in sent]
        if starts := [each[0].started for each in attempts if each]:
            yield min(starts), "", f"Sending by {name} begins."
        if spec_of(channel).calls and (again := [each[1].started for each in attempts if each[1:]]):
            yield min(again), "", f"Redialling begins, for {counted(len(again), 'number')} in all."
        done = sorted(((d.ts1, d) for d in sent if d.ts1), key=lambda pair: pair[0])
        if not done:
            continue
        stamp = f"TS1{channel[0].upper()}" if channel in CTE_CHANNELS else "TS1"
        what = f"{name} copy" if spec_of(channel).targets else name
        verb = "confirmed" if spec_of(channel).calls else "handed over"
        at, first = done[0]
        to = who(first.country, first.institution) or first.address
        which = f"first {what}" if len(sent) > 1 else what
        yield at, stamp, f"The {which} is {verb}: {to}."
        if done[1:]:
            last = "last" if sending.tse else "latest"
            yield done[-1][0], "", f"The {last} {what} is {verb}: {len(done):,} of {len(sent):,}."


def _reach(
    ts0: datetime, countries: Sequence[CountryRow], acks: Sequence[AckRow]
) -> Iterator[Line]:
    reached = [row["ts1"] for row in countries if row["ts1"]]
    if len(reached) > 1:
        share = f"{len(reached)} of {len(countries)} recipients"
        yield datetime.fromisoformat(max(reached)), "", f"By this time, {share} have had a copy."
    if acks:
        name = who(acks[0]["country"], acks[0]["institution"]) or acks[0]["by"]
        at = ts0 + timedelta(seconds=acks[0]["after_s"])  # of a whole minute, its middle
        yield at, "TS2", f"{name} is the first to acknowledge."


def _faults_and_actions(sending: Sending) -> Iterator[Line]:
    for route, (first, *_) in route_faults(sending).items():
        yield first.ended or first.started, "", f"The route {route} fails: {first.detail}"
    bounces = [e for e in sending.audit if e.kind == "receipt" and e.data.get("type") == "bounce"]
    if bounces:
        among = f", the first of {len(bounces):,}" if len(bounces) > 1 else ""
        yield bounces[0].at, "", f"An email bounces{among}."
    for record in sending.audit:
        if record.kind == "release":
            yield (
                record.at,
                "",
                f"{record.actor} releases a copy that was held: {record.data['reason']}",
            )
        elif record.kind == "assess":
            yield record.at, "", f"{record.actor} assesses the message: {record.data['detail']}."
        elif record.kind == "ack_undone":
            name = who(record.data["country"], record.data["institution"])
            yield record.at, "", f"{record.actor} takes back an acknowledgement by {name}."
        elif record.kind in ("retry", "cancel"):
            copies = counted(record.data.get("deliveries", 0), "copy", "copies")
            action = f"queues {copies} again" if record.kind == "retry" else f"cancels {copies}"
            why = f" ({record.data['detail']})" if record.data.get("detail") else ""
            yield record.at, "", f"{record.actor or 'The operator'} {action}{why}."
