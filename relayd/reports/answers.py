"""Compares the receivers' own times with the journal.

A time that cannot be right is flagged and kept out of every figure. It is never dropped.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from relayd.bulletin.countries import country_key
from relayd.channels.base import Verdict
from relayd.channels.registry import SPECS, bulletin_channels, either, spec_of
from relayd.clock import iso
from relayd.journal.records import AuditRecord, Delivery, Entry
from relayd.reports.answer_table import DAY, Answer, read_time
from relayd.reports.imports import institution_key
from relayd.reports.model import AnswerRow
from relayd.reports.wording import channel_name, span, time_of_day
from relayd.roster.table import spelt

CLOCK_AHEAD = timedelta(minutes=5)  # of ours, before a time counts as in the future
LOCAL_TIME_SECONDS = 180  # this close to whole hours late, a time is taken for local time
NOT_RECEIVED = {"no", "none", "never", "notreceived", "notreceive", "nothing", "nr", "nonrecu"}
RECEIVED = {"yes", "ok", "received", "x"}
MAY_HAVE_ARRIVED = (Verdict.ACCEPTED, Verdict.UNKNOWN, None)


class _Time(NamedTuple):
    """A receiver's time, and the moments between which it lies if it is a whole minute."""

    typed: datetime
    earliest: datetime
    latest: datetime


def judge(
    entry: Entry, deliveries: Sequence[Delivery], imported: Sequence[AuditRecord]
) -> list[AnswerRow]:
    """Return each answer with its delivery, its sound times and its flags.

    `imported` are the standing imports, with the institutions' own forms before the table.
    """
    matcher, rows, spoken_for = _Matcher(entry, deliveries if imported else ()), [], set()
    for record in imported:
        theirs = matcher.judge_all(record)
        keys = [institution_key(each["country"], each["institution"]) for each in theirs]
        rows += [row for row, key in zip(theirs, keys, strict=True) if key not in spoken_for]
        spoken_for |= {key for row, key in zip(theirs, keys, strict=True) if row["counts"]}
    return rows


def _address_key(address: str) -> str:
    """Numbers come with or without the country code and the trunk zero."""
    if mailbox := re.search(r"[^\s<>:]+@[^\s<>]+", address):
        return mailbox[0].casefold()
    return re.sub(r"\D", "", address)[-8:] or address.casefold()


def _publishes(channel: str) -> bool:
    """Whether a copy is for anyone who reads the channel, rather than for one receiver."""
    return spec_of(channel).publishes


class _Matcher:
    def __init__(self, entry: Entry, deliveries: Sequence[Delivery]) -> None:
        self._entry, self._imported = entry, entry.accepted_at
        self._seen: dict[tuple[object, ...], str] = {}
        self._published = [each for each in deliveries if _publishes(each.channel)]
        self._index: dict[tuple[str, str], list[Delivery]] = defaultdict(list)
        for each in sorted(deliveries, key=lambda each: (each.number_rank, each.position)):
            if not _publishes(each.channel):
                self._index["address", _address_key(each.address)].append(each)
                self._index["institution", spelt(each.institution)].append(each)
                self._index["country", country_key(each.country)].append(each)

    def judge_all(self, imported: AuditRecord) -> list[AnswerRow]:
        self._imported, self._seen = imported.at, {}
        rows = [self._judge(Answer(**each)) for each in imported.data["answers"]]
        if imported.data.get("by"):  # a form speaks for its owner, whoever shares an address
            country, institution = imported.data["own"]
            for row in rows:
                row["country"], row["institution"] = country or None, institution or None
        return rows

    def _judge(self, answer: Answer) -> AnswerRow:
        theirs = self._of_receiver(answer)
        copies, doubt = self._copies(answer, theirs)
        exact = copies[0] if len(copies) == 1 and not _publishes(answer.channel) else None
        channel = answer.channel or (exact.channel if exact else "")
        country = theirs[0].country if theirs else answer.country
        institutions = {each.institution for each in theirs}
        institution = institutions.pop() if len(institutions) == 1 else answer.institution
        said = spelt(answer.ts1)
        if not doubt and (answer.ts1 or answer.ts2):
            copy = (exact.id,) if exact else (country, institution, channel, answer.alternate)
            if copy in self._seen and (exact or not answer.address):
                doubt = f"there is already an answer for this copy in {self._seen[copy]}"
            self._seen.setdefault(copy, answer.place)
        typed = {"TS1": "" if said in NOT_RECEIVED | RECEIVED else answer.ts1, "TS2": answer.ts2}
        if spelt(answer.ts2) in NOT_RECEIVED | RECEIVED:
            typed["TS2"] = ""
        spans, flags = ({}, [doubt]) if doubt else self._times(typed, copies)
        times = {name: each.typed for name, each in spans.items()}
        received, is_confirmed = None, spelt(answer.ts2) in RECEIVED
        if not doubt and (said in NOT_RECEIVED or said in RECEIVED or times):
            received = said not in NOT_RECEIVED
        return {
            "bulletin": self._entry.id,
            "place": answer.place,
            "country": country or None,
            "institution": institution or None,
            "channel": channel or None,
            "address": exact.address if exact else answer.address or None,
            "delivery": exact.id if exact and not doubt else None,
            "received": received,
            "ts1": iso(times.get("TS1")),
            "ts2": iso(times.get("TS2")),
            "ts1_s": self._after(spans.get("TS1")),
            "ts2_s": self._after(spans.get("TS2")),
            "typed": {"ts1": answer.ts1, "ts2": answer.ts2},
            "whole_minutes": [
                name.lower() for name, it in spans.items() if it.latest > it.earliest
            ],
            "counts": not doubt
            and (received is not None or is_confirmed or any(map(self._is_time, typed.values()))),
            "flags": flags,
            "note": answer.note,
        }

    def _after(self, time: _Time | None) -> float | None:
        """Return the seconds from TS0 to the middle of what a time can mean."""
        if time is None:
            return None
        middle = time.earliest + (time.latest - time.earliest) / 2
        return round(max((middle - self._entry.ts0).total_seconds(), 0.0), 3)

    def _is_time(self, cell: str) -> bool:
        """Whether a cell holds a time, be it ever so wrong."""
        try:
            return bool(read_time(cell, self._entry.ts0))
        except ValueError:
            return False

    def _of_receiver(self, answer: Answer) -> list[Delivery]:
        """The deliveries to whoever answers, by the most exact name that the journal knows."""
        country = country_key(answer.country)
        for by, key in (
            ("address", _address_key(answer.address)),
            ("institution", spelt(answer.institution)),
            ("country", country),
        ):
            found = self._index.get((by, key), []) if key else []
            at_home = [each for each in found if country_key(each.country) == country]
            if at_home or (found and (by == "address" or not country or not found[0].country)):
                if by == "country" and _publishes(answer.channel) and answer.institution:
                    return []  # anyone who reads such a channel may answer, under their own name
                return at_home or found
        return []

    def _copies(self, answer: Answer, theirs: list[Delivery]) -> tuple[list[Delivery], str]:
        """The deliveries that the answer may speak of, or why there are none."""
        if answer.channel and answer.channel not in SPECS:
            known = either(map(channel_name, bulletin_channels()))
            return [], f"{answer.channel!r} is not a channel; write {known}"
        if _publishes(answer.channel):
            copies = [each for each in self._published if each.channel == answer.channel]
            return (
                copies,
                "" if copies else f"the message did not go by {channel_name(answer.channel)}",
            )
        if not theirs:
            return [], "the message was not sent to this receiver; check the name or the address"
        copies = [each for each in theirs if answer.channel in ("", each.channel)]
        if answer.address:
            key = _address_key(answer.address)
            copies = [each for each in copies if _address_key(each.address) == key]
            return copies, "" if copies else f"the message was not sent to {answer.address}"
        if answer.channel and len({each.institution for each in copies}) == 1:
            copies = copies[1:2] if answer.alternate else copies[:1]
        copy = ("alternate " if answer.alternate else "") + channel_name(answer.channel)
        return copies, "" if copies else f"no {copy} was sent to this receiver"

    def _times(
        self, typed: dict[str, str], copies: list[Delivery]
    ) -> tuple[dict[str, _Time], list[str]]:
        times: dict[str, _Time] = {}
        flags: list[str] = []
        starts = [a.started for d in copies for a in d.attempts if a.outcome in MAY_HAVE_ARRIVED]
        sent = min(starts, default=None)
        for name, cell in typed.items():
            if not cell:
                continue
            try:
                moment, rounding = read_time(cell, sent or self._entry.accepted_at)
                latest_meant = moment + timedelta(seconds=rounding)
                if sent is None:
                    raise ValueError(
                        "is for a copy that was never delivered, according to the journal"
                    )
                if latest_meant <= sent:
                    raise ValueError(
                        f"is {span((sent - moment).total_seconds())} before this copy was sent "
                        f"({time_of_day(sent)} UTC); the receiver's clock may be wrong"
                    )
                if name == "TS1":
                    _check_delay(moment - sent)
                elif "TS1" in times and latest_meant <= times["TS1"].typed:
                    raise ValueError("is before TS1; nobody reads a message before it arrives")
                elif flags and "local time" in flags[0]:
                    raise ValueError("is probably local time too")
                if moment > self._imported + CLOCK_AHEAD:
                    raise ValueError("was still in the future when it was imported; is it UTC?")
                earliest = max(moment, sent, *(each.earliest for each in times.values()))
                # Also with seconds that are written as zero: a spreadsheet adds those itself.
                times[name] = (
                    _Time(moment, earliest, latest_meant)
                    if rounding > 1
                    else _Time(moment, moment, moment)
                )
            except ValueError as error:
                flags.append(f"{name} {cell!r} {error}")
        return times, flags


def _check_delay(delay: timedelta) -> None:
    if delay > DAY:
        raise ValueError("is over a day after this copy was sent; check its date")
    hours, rest = divmod(delay.total_seconds() + 60, 3600)  # a minute may be lost to rounding
    if hours and rest <= LOCAL_TIME_SECONDS + 60:
        raise ValueError(f"is almost exactly {hours:.0f} h late, so it is probably local time")
