"""The figures of the CTE evaluation. Every span starts at the TS0 of its own message."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from statistics import fmean, median

from relayd.bulletin.countries import country_key
from relayd.channels.base import Verdict
from relayd.channels.registry import spec_of
from relayd.clock import iso
from relayd.journal.records import OPEN, Attempt, Delivery, State
from relayd.reports.evidence import Sending
from relayd.reports.wording import Json, channels_among, who


def spread(seconds: Iterable[float | None]) -> Json:
    values = [value for value in seconds if value is not None]
    figures = (min(values), max(values), median(values), fmean(values)) if values else [None] * 4
    keys = ("min_s", "max_s", "median_s", "mean_s")
    return {key: figure and round(figure, 3) for key, figure in zip(keys, figures, strict=True)}


def channels(sendings: Sequence[Sending]) -> dict[str, Json]:
    figures = {}
    for channel in channels_among(d.channel for s in sendings for d in s.deliveries):
        sent = [(s, d) for s in sendings for d in s.deliveries if d.channel == channel]
        states = Counter(each.state for _, each in sent)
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


def placed(delivery: Delivery) -> list[Attempt]:
    """A dead modem rings nobody, so it uses up none of a number's attempts."""
    return [each for each in delivery.attempts if each.outcome != Verdict.ROUTE_DOWN]


def fax(sendings: Sequence[Sending]) -> Json | None:
    numbers = [d for sending in sendings for d in sending.deliveries if d.channel == "fax"]
    if not numbers:
        return None
    calls: dict[int, list[Attempt]] = defaultdict(list)
    won: Counter[int] = Counter()
    for number in numbers:
        attempts = placed(number)
        for nth, attempt in enumerate(attempts, 1):
            calls[nth].append(attempt)
        if number.state is State.DELIVERED:
            accepted = (n for n, a in enumerate(attempts, 1) if a.outcome == Verdict.ACCEPTED)
            won[next(accepted, len(attempts))] += 1
    waiting = sum(number.state in OPEN for number in numbers)
    return {
        "numbers": len(numbers),
        "by_attempt": [
            {
                "attempt": nth,
                "calls": len(calls[nth]),
                "delivered": won[nth],
                "mean_call_s": spread(
                    (a.ended - a.started).total_seconds() for a in calls[nth] if a.ended
                )["mean_s"],
            }
            for nth in range(1, max([3, *calls]) + 1)
        ],
        "open": waiting,
        "not_delivered": len(numbers) - won.total() - waiting,
    }


def countries(sending: Sending, acknowledged: Sequence[Json]) -> list[Json]:
    """Each country's first copy. At a national centre, an institution may stand in for one."""
    members: dict[str, list[Delivery]] = defaultdict(list)
    keys = {name: country_key(name) for name in {d.country for d in sending.deliveries}}
    for each in sending.deliveries:
        if each.country or each.institution:
            members[keys[each.country] or each.institution].append(each)

    def earliest(rows: Iterable[Json], time: str) -> dict[str, Json]:
        timed = sorted((row for row in rows if row[time]), key=lambda row: row[time], reverse=True)
        return {country_key(row["country"] or "") or row["institution"]: row for row in timed}

    heard, acks = earliest(sending.answers, "ts1"), earliest(acknowledged, "at")
    rows = []
    for key, theirs in sorted(members.items()):
        first = min((d for d in theirs if d.ts1), key=lambda d: d.ts1 or d.due, default=None)
        faxed = min((d.ts1 for d in theirs if d.ts1 and d.channel == "fax"), default=None)
        answer, ack = heard.get(key, {}), acks.get(key, {})
        rows.append(
            {
                "bulletin": sending.entry.id,
                "country": theirs[0].country or theirs[0].institution,
                "level": theirs[0].level,
                "arrival": iso(theirs[0].arrival),
                "addresses": len(theirs),
                "delivered": sum(each.state is State.DELIVERED for each in theirs),
                "open": sum(each.state in OPEN for each in theirs),
                "superseded": sum(each.state is State.SUPERSEDED for each in theirs),
                "channel": first and first.channel,
                "address": first and first.address,
                "ts1": first and iso(first.ts1),
                "ts1_s": sending.after(first.ts1) if first and first.ts1 else None,
                "fax_s": faxed and sending.after(faxed),
                "receiver_channel": answer.get("channel"),
                "receiver_ts1": answer.get("ts1"),
                "receiver_ts1_s": answer.get("ts1_s"),
                "acknowledged": ack.get("at"),
                "acknowledged_s": ack.get("after_s"),
            }
        )
    return rows


def acknowledgements(sending: Sending) -> list[Json]:
    """The first word from a person at each institution. An automatic reply is not one."""
    by_id = {each.id: each for each in sending.deliveries}
    words = []
    for event in sending.audit:
        data, to = event.data, by_id.get(event.delivery or "")
        country = data.get("country") or (to.country if to else "")
        institution = data.get("institution") or (to.institution if to else "")
        if event.kind == "ack":
            said = ("operator", event.actor, data.get("note"))
        elif event.kind == "receipt" and data.get("type") in ("reply", "read"):
            said = (data["type"], data.get("from", ""), data.get("detail"))
        else:
            continue
        # An operator may note afterwards when it was read.
        at = datetime.fromisoformat(data["ts2"]) if data.get("ts2") else event.at
        words.append((at, country, institution, *said))
    explained = {(country, institution) for _, country, institution, *_ in words}
    words += [
        (each.ts2, each.country, each.institution, "recorded", "", None)
        for each in sending.deliveries
        if each.ts2 and not explained & {(each.country, each.institution), (each.country, "")}
    ]
    first: dict[str, Json] = {}
    for at, country, institution, how, by, note in sorted(words, key=lambda word: word[0]):
        row = {
            "bulletin": sending.entry.id,
            "country": country or None,
            "institution": institution or None,
            "at": iso(at),
            "after_s": sending.after(at),
            "how": how,
            "by": by,
            "note": note or "",
        }
        first.setdefault(who(country, institution) or by, row)
    return list(first.values())
