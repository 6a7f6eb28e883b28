"""The CTE manual's two questionnaires, answered as far as the journal knows.

An answer of None is one that only a person can give.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

from relayd.journal.arrivals import Arrival
from relayd.reports import annex
from relayd.reports.evidence import Sending
from relayd.reports.findings import KINDS
from relayd.reports.measures import CTE_CHANNELS, attempts_made
from relayd.reports.model import ProblemRow, Questionnaire
from relayd.reports.wording import channel_name, channel_title, clock_state, time_of_day

Item = tuple[str, str | None]

WAYS_IN = {"mail": "email", "fax": "fax", "socket": "gts", "folder": "gts"}
IN_BOTH = ("preparation", "useful", "comments", "media")  # the last questions of either annex


def questionnaires(
    sending: Sending, centre: str | None, problems: Sequence[ProblemRow]
) -> list[Questionnaire]:
    """Annex V, and annex VI too where the message came from another centre."""
    given = annex.given(sending.audit)

    def by_hand(*names: str) -> list[Item]:
        return [(annex.QUESTIONS[name], given.get(name) or None) for name in names]

    forms = [("V", "provider", [*_provider(sending, problems), *by_hand("fax_clock", "before")])]
    if sending.arrivals:
        forms.append(("VI", "receiver", list(_receiver(sending))))
    return [
        {
            "bulletin": sending.entry.id,
            "annex": number,
            "role": role,
            "answers": [
                {"question": question, "answer": answer}
                for question, answer in [
                    ("Institution", centre),
                    *by_hand("country"),
                    *items,
                    *by_hand(*IN_BOTH),
                ]
            ],
        }
        for number, role, items in forms
    ]


def _provider(sending: Sending, problems: Sequence[ProblemRow]) -> Iterator[Item]:
    def utc(moment: datetime) -> str:
        return f"{time_of_day(moment, sending.entry.ts0.isoformat())} UTC"

    yield "TS0", utc(sending.entry.ts0)
    services = []
    for channel in CTE_CHANNELS:
        sent = [each for each in sending.deliveries if each.channel == channel]
        times = [each.ts1 for each in sent if each.ts1]
        answer = "No copy was delivered." if sent else "Not used."
        if times:
            last = f", the last at {utc(max(times))}" if len(times) > 1 else ""
            answer = f"{utc(min(times))}{last}; {len(times):,} of {len(sent):,} delivered."
        yield f"{channel_title(channel)} delivered (TS1{channel[0].upper()})", answer
        if routes := sorted({attempt.route for each in sent for attempt in attempts_made(each)}):
            services.append(
                (f"The {channel_name(channel)} service", f"relayd, through {', '.join(routes)}.")
            )
    yield "End (TSE)", utc(sending.tse) if sending.tse else "The sending has not ended yet."
    yield "What was done, from TS0 to the end", "See the story book."
    counts = Counter(each["kind"] for each in problems if each["kind"] != "answer")
    listed = "; ".join(f"{KINDS[kind]}: {counts[kind]}" for kind in KINDS if counts[kind])
    yield "Errors and problems", f"{listed}. See the list of problems." if listed else "None."
    yield from services
    yield "The computer's clock", clock_state(dict(sending.entry.clock))


def _receiver(sending: Sending) -> Iterator[Item]:
    ways = {
        channel: [each for each in sending.arrivals if WAYS_IN.get(each.kind) == channel]
        for channel in CTE_CHANNELS
    }
    yield "Connected to the GTS", "Yes: a copy came by socket or folder." if ways["gts"] else None
    for channel, copies in ways.items():
        name = channel_title(channel)
        if not copies:
            yield f"{name} received (TS1)", "No copy of this message is on record."
            continue
        yield f"{name} received (TS1)", "; ".join(map(_reception, copies))
        senders = {
            f"{c.sender or c.source} ({'trusted' if c.trusted else 'not trusted'})" for c in copies
        }
        yield f"{name} sender", ", ".join(sorted(senders))
        yield f"{name} complete", None if channel == "fax" else _agreement(copies, sending.arrivals)
    yield "Read and understood here (TS2)", None
    yield "Whether the operator knew what to do", None
    yield "The computer's clock", clock_state(dict(sending.entry.clock))
    yield "Suggestions for the next test", None


def _reception(copy: Arrival) -> str:
    """For mail the manual asks for the last hop's stamp, which another clock made."""
    stamp = copy.hops[-1].get("at") if copy.hops else None
    hop = f" (last mail hop {time_of_day(stamp)} UTC)" if stamp else ""
    return f"{time_of_day(copy.at)} UTC at {copy.source}{hop}"


def _agreement(copies: Sequence[Arrival], everything: Sequence[Arrival]) -> str | None:
    """A copy can be checked only against one that came another way."""
    others = {each.fingerprint for each in everything if each not in copies and each.kind != "fax"}
    if not others:
        return None
    same = all(copy.fingerprint in others for copy in copies)
    return f"Its words {'are the same as' if same else 'differ from'} those that came another way."
