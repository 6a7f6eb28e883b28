"""A report's closing list of problems to look into, the gravest first."""

from collections import Counter
from collections.abc import Iterator, Sequence

from relayd.channels.registry import spec_of
from relayd.events.model import Reach
from relayd.journal.records import OPEN, Delivery, State
from relayd.printable import who
from relayd.reports.evidence import Sending
from relayd.reports.measures import attempts_made, was_replaced
from relayd.reports.model import CountryRow, ProblemRow
from relayd.reports.timeline import route_faults
from relayd.reports.wording import channel_name, clock_state, counted, time_of_day

KINDS = {
    "not_reached": "Recipients not reached",
    "dead_number": "Numbers that no call got through to",
    "unconfirmed": "Telephones at which nobody confirmed",
    "bounce": "Bounces",
    "failed": "Other failed deliveries",
    "bad_address": "Faults in the roster",
    "not_received": "Delivered, but not received",
    "route": "Routes that failed",
    "wrong_station": "Unexpected fax machines",
    "unverified": "Faxes that may have arrived damaged",
    "unsent": "Copies not sent",
    "duplicate": "Possible duplicates",
    "clock": "The clock",
    "answer": "Answers that cannot be right",
    "warning": "Warnings when the message was accepted",
}

Finding = tuple[str, str, str]  # its kind, whom it concerns, and what happened


def problems(sending: Sending, countries: Sequence[CountryRow]) -> list[ProblemRow]:
    found = [*_of_countries(countries), *_of_message(sending), *_of_answers(sending)]
    found += [problem for each in sending.deliveries for problem in _of_delivery(each)]
    return [
        {"bulletin": sending.entry.id, "kind": kind, "subject": subject, "detail": detail}
        for kind, subject, detail in found
    ]


def _named(country: str | None, institution: str | None, address: str | None) -> str:
    return ", ".join(filter(None, (who(country, institution), address)))


def _of_countries(countries: Sequence[CountryRow]) -> Iterator[Finding]:
    for row in countries:
        if row["reach"] == Reach.UNCONFIRMED and not (row["open"] or row["receiver_ts1"]):
            yield (
                "not_reached",
                row["country"],
                "only a server has taken the message, and no call got through",
            )
        elif row["reach"] == Reach.UNREACHED:
            detail = (
                f"no copy was delivered to its {counted(row['addresses'], 'address', 'addresses')}"
            )
            detail += f"; {row['open']} still to be tried" if row["open"] else ""
            detail += "; a later message took its place" if row["superseded"] else ""
            if row["receiver_ts1"]:
                detail += (
                    f"; the recipient says that a copy came at {time_of_day(row['receiver_ts1'])} "
                    "UTC"
                )
            yield "not_reached", row["country"], detail


def _of_delivery(each: Delivery) -> Iterator[Finding]:
    name = _named(each.country, each.institution, each.address)
    if not each.sendable:
        yield "bad_address", name, each.detail
    elif each.state in (State.FAILED, State.EXPIRED):
        calls = attempts_made(each)
        if each.detail.startswith("bounced: "):
            yield "bounce", name, each.detail.removeprefix("bounced: ")
        elif spec_of(each.channel).calls and calls:
            kind = "unconfirmed" if spec_of(each.channel).rings else "dead_number"
            yield kind, name, f"{counted(len(calls), 'call')}; {each.detail}"
        else:
            yield "failed", name, f"{channel_name(each.channel)} {each.state}: {each.detail}"
    elif each.state is State.DELIVERED:
        if spec_of(each.channel).calls and each.detail:
            yield "wrong_station", name, each.detail
        if each.unverified:
            yield (
                "unverified",
                name,
                (
                    "the fax was confirmed, but without error correction, so parts of it may be "
                    "unreadable"
                ),
            )
        if each.possible_duplicate:
            yield (
                "duplicate",
                name,
                "the copy was sent again after an attempt whose result is unknown",
            )


def _of_message(sending: Sending) -> Iterator[Finding]:
    entry = sending.entry
    for route, faults in route_faults(sending).items():
        since = f"{counted(len(faults), 'time')} from {time_of_day(faults[0].started)} UTC"
        yield "route", route, f"{since}: {faults[0].detail}"
    states = Counter(each.state for each in sending.deliveries)
    for count, why in (
        (sum(states[state] for state in OPEN), "still queued or being sent"),
        (states[State.CANCELLED], "cancelled"),
        (sum(map(was_replaced, sending.deliveries)), "superseded by a later message"),
    ):
        if count:
            yield "unsent", counted(count, "copy", "copies"), why
    if not entry.clock.get("synchronised"):
        yield "clock", "", clock_state(dict(entry.clock))
    if any(each.ts1 and each.ts1 < entry.ts0 for each in sending.deliveries):
        yield "clock", "", "Copies were delivered before TS0, so TS0 or the clock was wrong."
    for warning in entry.warnings:
        if not warning.startswith("not sent: "):  # those are the faults in the roster
            yield "warning", "", warning


def _of_answers(sending: Sending) -> Iterator[Finding]:
    delivered = {each.id for each in sending.deliveries if each.state is State.DELIVERED}
    for answer in sending.answers:
        name = _named(answer["country"], answer["institution"], answer["address"])
        for flag in answer["flags"]:
            yield "answer", name, f"{flag} ({answer['place']})"
        if answer["received"] is False and (
            not answer["delivery"] or answer["delivery"] in delivered
        ):
            copy = channel_name(answer["channel"] or "message")
            yield "not_received", name, f"the receiver says that no {copy} copy came"
