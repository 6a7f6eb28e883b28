"""The figures of the CTE evaluation. Every span starts at the TS0 of its own message."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from operator import itemgetter
from statistics import fmean, median

from relayd.bulletin.countries import country_key
from relayd.channels.base import Verdict
from relayd.channels.registry import spec_of
from relayd.clock import iso
from relayd.dispatch.recipients import of_message
from relayd.events.model import Facts
from relayd.journal.records import BY_HAND, BY_KEY, OPEN, RECORDED, Ack, Attempt, Delivery, State
from relayd.printable import who
from relayd.reports.evidence import Sending
from relayd.reports.imports import institution_key
from relayd.reports.model import (
    AckRow,
    AnswerRow,
    ChannelFigures,
    CountryRow,
    FaxFigures,
    FirstCopies,
    Shares,
    Spread,
)
from relayd.reports.responses import Responses
from relayd.reports.wording import channels_among

# The CTE manual asks about these channels by name: for their TS1, and for fax also by attempt.
FAX = "fax"
CTE_CHANNELS = ("email", FAX, "gts")
LONGEST_EVENT = timedelta(days=2)  # an earthquake further back is that of an old text or a drill


def spread(seconds: Iterable[float | None]) -> Spread:
    values = [value for value in seconds if value is not None]
    if not values:
        return {"min_s": None, "max_s": None, "median_s": None, "mean_s": None}
    return {
        "min_s": round(min(values), 3),
        "max_s": round(max(values), 3),
        "median_s": round(median(values), 3),
        "mean_s": round(fmean(values), 3),
    }


def channels(sendings: Sequence[Sending]) -> dict[str, ChannelFigures]:
    figures: dict[str, ChannelFigures] = {}
    for channel in channels_among(d.channel for s in sendings for d in s.deliveries):
        sent = [(s, d) for s in sendings for d in s.deliveries if d.channel == channel]
        states = Counter[str](each.state for _, each in sent)
        said = [a for s in sendings for a in s.answers if a["channel"] == channel]
        figures[channel] = {
            "recipients": len(sent),
            "delivered": states[State.DELIVERED],
            **spread(s.after(each.ts1) for s, each in sent if each.ts1),
            "states": dict(states),
            "proves": spec_of(channel).proves,
            "receivers": {
                "received": sum(a["received"] is True for a in said),
                "not_received": sum(a["received"] is False for a in said),
                "flagged": sum(bool(a["flags"]) for a in said),
                "ts1": spread(a["ts1_s"] for a in said),
                "ts2": spread(a["ts2_s"] for a in said),
            },
        }
    return figures


def attempts_made(delivery: Delivery) -> list[Attempt]:
    """The attempts that left us. One on a route that was down tried no address."""
    return [each for each in delivery.attempts if each.outcome != Verdict.ROUTE_DOWN]


def was_replaced(delivery: Delivery) -> bool:
    """Whether a later message took its place. A call to a person stops for other reasons too."""
    return delivery.state is State.SUPERSEDED and delivery.detail.startswith("superseded by")


def fax(sendings: Sequence[Sending]) -> FaxFigures | None:
    numbers = [d for sending in sendings for d in sending.deliveries if d.channel == FAX]
    if not numbers:
        return None
    calls: dict[int, list[Attempt]] = defaultdict(list)
    delivered: Counter[int] = Counter()
    for number in numbers:
        attempts = attempts_made(number)
        for nth, attempt in enumerate(attempts, 1):
            calls[nth].append(attempt)
        if number.state is State.DELIVERED:
            accepted = (n for n, a in enumerate(attempts, 1) if a.outcome == Verdict.ACCEPTED)
            delivered[next(accepted, len(attempts))] += 1
    waiting = sum(number.state in OPEN for number in numbers)
    return {
        "numbers": len(numbers),
        "by_attempt": [
            {
                "attempt": nth,
                "calls": len(calls[nth]),
                "delivered": delivered[nth],
                "mean_call_s": spread(
                    (a.ended - a.started).total_seconds() for a in calls[nth] if a.ended
                )["mean_s"],
            }
            for nth in range(1, max([3, *calls]) + 1)
        ],
        "open": waiting,
        "not_delivered": len(numbers) - delivered.total() - waiting,
    }


def countries(sending: Sending) -> list[CountryRow]:
    """Each recipient's first copy: a country's, or at a national centre an institution's."""
    named = (each for each in sending.deliveries if each.country or each.institution)
    statuses = {each.name: each for each in of_message(named, None)}
    names: dict[tuple[str, str], set[str]] = defaultdict(set)
    for name, status in statuses.items():
        for each in status.deliveries:
            names[institution_key(each.country, each.institution)].add(name)
            names[institution_key(each.country, "")].add(name)

    def by_name(rows: Iterable[AnswerRow]) -> dict[str, AnswerRow]:
        """Of several, the last stays."""
        return {
            name: row
            for row in rows
            for name in names[institution_key(row["country"], row["institution"])]
        }

    timed = (each for each in sending.answers if each["ts1"])
    answers = by_name(sorted(timed, key=itemgetter("ts1"), reverse=True))
    read = (each for each in sending.answers if each["ts2"])
    first_read = by_name(sorted(read, key=itemgetter("ts2"), reverse=True))
    answered = set(by_name(each for each in sending.answers if each["counts"]))
    answered |= {
        n
        for each in sending.reminders
        if each.ts2
        for n in names[institution_key(each.country, each.institution)]
    }
    rows: list[CountryRow] = []
    for name in sorted(statuses, key=lambda name: country_key(name) or name):
        status, answer = statuses[name], answers.get(name)
        theirs, ack = status.deliveries, status.ack
        first = min((d for d in theirs if d.ts1), key=lambda d: d.ts1 or d.due, default=None)
        faxed = min((d.ts1 for d in theirs if d.ts1 and d.channel == FAX), default=None)
        ts1, arrival = first and first.ts1, status.arrival if status.gravity else None
        times = [(sending.after(ack.at), iso(ack.at))] if ack else []
        times += [
            (said["ts2_s"] or 0, said["ts2"] or "") for said in [first_read.get(name)] if said
        ]
        ts2_s, ts2 = min(times) if times else (None, None)
        rows.append(
            {
                "bulletin": sending.entry.id,
                "country": name,
                "level": status.level,
                "alert_state": status.status,
                "arrival": iso(status.arrival),
                "reach": status.reach,
                "addresses": len(theirs),
                "delivered": sum(each.state is State.DELIVERED for each in theirs),
                "open": sum(each.state in OPEN for each in theirs),
                "superseded": sum(map(was_replaced, theirs)),
                "channel": first.channel if first else None,
                "address": first.address if first else None,
                "ts1": iso(first.ts1) if first else None,
                "ts1_s": sending.after(first.ts1) if first and first.ts1 else None,
                "fax_s": sending.after(faxed) if faxed else None,
                "receiver_channel": answer["channel"] if answer else None,
                "receiver_ts1": answer["ts1"] if answer else None,
                "receiver_ts1_s": answer["ts1_s"] if answer else None,
                "acknowledged": ts2,
                "acknowledged_s": ts2_s,
                "answered": name in answered,
                "since_origin_s": since_origin(sending, ts1) if ts1 else None,
                "margin_s": round((arrival - ts1).total_seconds(), 3) if arrival and ts1 else None,
                "acknowledged_margin_s": round(sending.after(arrival) - ts2_s, 3)
                if arrival and ts2_s is not None
                else None,
                "receiver_whole_minute": bool(answer and "ts1" in answer["whole_minutes"]),
                "assumed": status.assumed,
            }
        )
    return rows


def since_origin(sending: Sending, moment: datetime) -> float | None:
    """Return the seconds from the earthquake to a moment, if the message names an earlier one."""
    quake = Facts.restored(facts).earthquake if (facts := sending.entry.facts) else None
    if quake and quake.origin_time and timedelta() <= moment - quake.origin_time < LONGEST_EVENT:
        return round((moment - quake.origin_time).total_seconds(), 3)
    return None


def shares(rows: Sequence[CountryRow], answers: Responses, ts0: datetime) -> Shares:
    """Return the rates of one message's recipients."""

    def at_the_latest(row: CountryRow) -> float | None:
        """A whole minute is within a limit only if all of it is."""
        middle, typed = row["receiver_ts1_s"], row["receiver_ts1"]
        if not (row["receiver_whole_minute"] and typed):
            return middle
        return (datetime.fromisoformat(typed) - ts0).total_seconds() + 60

    heard = [(at_the_latest(row), row["receiver_channel"]) for row in rows if row["receiver_ts1"]]
    return {
        "recipients": len(rows),
        "responded": sum(bool(row["acknowledged"]) or row["answered"] for row in rows),
        "by_country": answers.by_country,
        "by_institution": answers.by_institution,
        "first_copies": _first_copies([(row["ts1_s"], row["channel"]) for row in rows]),
        "first_copies_received": _first_copies(heard),
    }


def _first_copies(copies: Sequence[tuple[float | None, str | None]]) -> FirstCopies:
    times = [seconds for seconds, _ in copies if seconds is not None]
    return {
        "recipients": len(copies),
        "within_2_min": sum(each <= 120 for each in times),
        "within_5_min": sum(each <= 300 for each in times),
        "by_channel": dict(Counter(channel for _, channel in copies if channel).most_common()),
    }


def acknowledgements(sending: Sending) -> list[AckRow]:
    """Return the first acknowledgement of each institution, with its own time and author."""
    answers: dict[str | None, list[Ack]] = defaultdict(list)  # by delivery
    for record in sending.audit:
        data = record.data
        if record.kind == "receipt" and data.get("type") in ("reply", "read", "link"):
            words = data.get("from", ""), data["type"], data.get("detail") or ""
            answers[record.delivery].append(Ack(record.id, record.at, *words))
    found = [
        (ack, each)
        for delivery in sending.deliveries
        for each in delivery.by_recipient()
        for ack in (*answers.get(each.id, ()), *_by_hand(each, sending, each.id in answers))
    ]
    first: dict[str, AckRow] = {}
    for ack, each in sorted(found, key=lambda pair: pair[0].at):
        # An operator who names a country has not said which of its institutions answered.
        is_named = ack.scope != "country" or each.recipient == each.institution
        institution = each.institution if is_named else ""
        row: AckRow = {
            "bulletin": sending.entry.id,
            "country": each.country or None,
            "institution": institution or None,
            "at": iso(ack.at),
            "after_s": sending.after(ack.at),
            "how": ack.how,
            "by": ack.by,
            "note": ack.note,
        }
        first.setdefault(who(each.country, institution) or ack.by, row)
    for said in (each for each in sending.answers if each["ts2"]):
        name = who(said["country"], said["institution"]) or said["place"]
        if name not in first or (said["ts2_s"] or 0) < first[name]["after_s"]:
            first[name] = {
                "bulletin": sending.entry.id,
                "country": said["country"],
                "institution": said["institution"],
                "at": said["ts2"] or "",
                "after_s": said["ts2_s"] or 0,
                "how": "questionnaire",
                "by": "",
                "note": "to the minute" if "ts2" in said["whole_minutes"] else "",
            }
    return sorted(first.values(), key=itemgetter("after_s"))


def _by_hand(of: Delivery, sending: Sending, has_answered: bool) -> Iterator[Ack]:
    """Yield what operators have recorded, and key presses.

    Before format 3, only the audit log has the operators' names.
    """
    for ack in of.standing_acks:
        if ack.how in (BY_HAND, BY_KEY):
            yield ack
        elif ack.how == RECORDED:
            old = (each for each in sending.audit if each.kind == "ack" and "at" not in each.data)
            if record := next((r for r in old if of.address in r.data["addresses"]), None):
                scope = "institution" if record.data["institution"] else "country"
                yield Ack("", ack.at, record.actor, BY_HAND, record.data["note"], scope=scope)
            elif not has_answered:
                yield ack
