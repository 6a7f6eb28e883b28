"""The receiver's questionnaire (annex VI of the CTE manual), as the page and the sheet share it.

Each field has a key that says what it asks about. So a filled form can be read without the roster
that it was made from, and in whatever order its rows come back.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

from relayd.channels.registry import spec_of
from relayd.clock import iso
from relayd.journal import rosters
from relayd.journal.tables import Writer
from relayd.printable import one_line, who
from relayd.reports.answer_table import Answer
from relayd.reports.model import AnswersFile, EntrySaid
from relayd.reports.wording import channel_name, channel_title
from relayd.roster.model import Contact
from relayd.roster.table import spelt

MAX_TEXT = 500  # characters in one field
MAX_ADDRESSES = 40  # of one institution

ARRIVED, READ, QUESTION, DETAIL = "ts1", "ts2", "question", "detail"  # how keys begin
IS_RIGHT, NOTE = "entry", "entry_note"
_ALTERNATE = "alternate"
_YES = {"yes", "y", "x", "ok", "true", "correct", "confirmed", "oui", "si", "sim", "ja", "evet"}
_YES |= {"nai", "right", "yesitis", "confirm", "vrai", "wahr", "vero"}
_NOTHING = {"", "no", "non", "none", "nothing", "na", "nil", "nothanks", "nochanges"}

# By name: the channel that it is asked for, its heading in the report, and the question.
QUESTIONS = {
    "gts": ("", "On the GTS", "Does your institution have a connection to the GTS?"),
    "email_sender": ("email", "Email sender", "Did the email come from the address you expected?"),
    "email_whole": ("email", "Email complete", "Was the email complete? If not, what differed?"),
    "fax_sender": ("fax", "Fax sender", "Did the fax come from the number you expected?"),
    "fax_whole": ("fax", "Fax complete", "Was the fax complete? If not, what differed?"),
    "gts_whole": ("gts", "GTS complete", "Was the GTS message complete? If not, what differed?"),
    "understood": ("", "Understood", "Did the operator understand it, and know what to do?"),
    "preparation": ("", "Preparation", "How did your institution prepare for this test?"),
    "computer_clock": ("", "Computer's clock", "Was the computer's clock set beforehand? How?"),
    "fax_clock": ("fax", "Fax clock", "Was the fax machine's clock set beforehand? How?"),
    "useful": ("", "Useful", "Did the test help you to check contacts and delays?"),
    "comments": ("", "Comments", "Have you any comments on the test, or on its instructions?"),
    "suggestions": ("", "Suggestions", "What should the next test do differently?"),
    "media": ("", "Media", "Did the media ask you about the test? If so, what happened?"),
}

Filled = Mapping[str, str]  # what was typed, by key


@dataclass(frozen=True)
class Field:
    key: str
    label: str
    value: str = ""  # the address of a copy, or what the roster has now


@dataclass(frozen=True)
class Form:
    """What one institution is asked."""

    country: str
    institution: str
    copies: tuple[Field, ...]  # each is asked twice: ARRIVED and READ go before its key
    details: tuple[Field, ...]  # of its roster entry
    questions: tuple[Field, ...]
    is_whole: bool  # False if a part of the entry is kept from whoever reads this form

    @property
    def name(self) -> str:
        return who(self.country, self.institution)

    @property
    def time_keys(self) -> list[str]:
        return [f"{time}|{each.key}" for each in self.copies for time in (ARRIVED, READ)]

    @property
    def keys(self) -> list[str]:
        others = [each.key for each in (*self.details, *self.questions)]
        return [*self.time_keys, *others, NOTE, *([IS_RIGHT] if self.is_whole else [])]


def form_for(
    country: str,
    institution: str,
    sent: Iterable[tuple[str, str]],
    entry: Sequence[Contact],
    only: str | None = None,
) -> Form:
    """Make a form from the channel and address of each copy, and from the roster's entry.

    With `only`, it shows no other address than that one, and no person.
    """
    copies: dict[str, Field] = {}
    channels: list[str] = []
    for channel, address in list(dict.fromkeys(sent))[:MAX_ADDRESSES]:
        shown = address if only is None or address.casefold() == only.casefold() else ""
        rank = _ALTERNATE if channel in channels else ""
        label = f"Alternate {channel_name(channel)}" if rank else channel_title(channel)
        key = f"{channel}|{rank}|{shown}"
        copies.setdefault(key, Field(key, label, shown))
        channels.append(channel)
    listed = [
        (f"{_ALTERNATE if each.alternate else ''} {channel_name(each.channel)}", each.address)
        for each in entry
        if only is None or each.address.casefold() == only.casefold()
    ]
    if entry and only is None:
        people = [each.person for each in entry if each.person] or [""]
        listed[:0] = [("contact person", each) for each in people]
    details = [
        Field(f"{DETAIL}|{name}|{value}", name[0].upper() + name[1:], value)
        for name, value in dict.fromkeys((name.strip(), one_line(it)) for name, it in listed)
    ]
    questions = [
        Field(f"{QUESTION}|{name}", question)
        for name, (channel, _, question) in QUESTIONS.items()
        if not channel or channel in channels
    ]
    is_whole = bool(entry) and only is None and len(details) <= MAX_ADDRESSES
    fields = tuple(copies.values()), tuple(details[:MAX_ADDRESSES]), tuple(questions)
    return Form(country, institution, *fields, is_whole)


def is_asked(channel: str) -> bool:
    """Whether a receiver can tell when a copy came by this channel. Feeds and hooks cannot."""
    return not spec_of(channel).targets or channel == "gts"


def as_answers(country: str, institution: str, filled: Filled, source: str, by: str) -> AnswersFile:
    """Turn a filled form into what the journal keeps. `by` is the address that it was sent to."""
    filled = {key: text for key, it in filled.items() if (text := one_line(it, MAX_TEXT))}
    note = " | ".join(
        f"{heading}: {said}"
        for name, (_, heading, _) in QUESTIONS.items()
        if (said := filled.get(f"{QUESTION}|{name}"))
    )
    timed = (key.partition("|") for key in filled if key.count("|") >= 3)
    copies = dict.fromkeys(copy for time, _, copy in timed if time in (ARRIVED, READ))
    rows: list[Answer] = []
    for copy in copies or ["||"]:
        channel, rank, address = copy.split("|", 2)
        place = ", ".join(filter(None, (source, f"{rank} {channel}".strip())))
        times = filled.get(f"{ARRIVED}|{copy}", ""), filled.get(f"{READ}|{copy}", "")
        copy_is = channel, bool(rank), address
        rows.append(Answer(place, country, institution, *copy_is, *times, "" if rows else note))
    answers: AnswersFile = {
        "file": source,
        "warnings": [],
        "answers": list(map(asdict, rows)),
        "own": [country, institution],
        "form": filled,
        "by": by,
    }
    if entry := _entry_said(filled):
        answers["entry"] = entry
    return answers


def _entry_said(filled: Filled) -> EntrySaid | None:
    """Return a correction, or a confirmation, which has neither changes nor a note."""
    details = ((key.split("|", 2), now) for key, now in filled.items())
    changes = [
        {"field": parts[1], "was": parts[2], "now": now}
        for parts, now in details
        if parts[0] == DETAIL and len(parts) == 3
        if now.replace(" ", "") != parts[2].replace(" ", "") and spelt(now) not in _YES - {"x"}
    ]
    verdict, note = filled.get(IS_RIGHT, ""), filled.get(NOTE, "")
    note = "" if spelt(note) in _NOTHING else note
    if verdict and spelt(verdict) not in _YES and not (changes and spelt(verdict) == "no"):
        note = f"Asked whether the entry is right: {verdict}. {note}".strip()
    return {"changes": changes, "note": note} if changes or note or verdict else None


def is_correction(said: EntrySaid) -> bool:
    return bool(said["changes"] or said["note"])


def entry_words(answers: AnswersFile) -> list[str]:
    """Say what a form tells of its roster entry, if anything."""
    if not (said := answers.get("entry")):
        return []
    what = "asks for a correction of" if is_correction(said) else "confirms"
    return [f"{who(*answers['own'])} {what} its roster entry"]


def record_entry(tx: Writer, id: str, actor: str, answers: AnswersFile, now: datetime) -> None:
    """Put a form's confirmation or correction on record, unless it was the last one already."""
    if not (said := answers.get("entry")):
        return
    (country, institution), by = answers["own"], answers["by"]
    mark = f"entry:{id}:{spelt(country)}:{institution.casefold()}"
    last = tx.mark(mark, {})
    if last.get("said") == said:
        return
    if last.get("by") == by and last["is_correction"] and not rosters.decision_on(tx, last["id"]):
        why = "the institution has changed its answer"
        rosters.decide(tx, last["id"], {"state": "rejected", "by": by, "at": iso(now), "why": why})
    data = {"country": country, "institution": institution, "by": by}
    data["detail"] = entry_words(answers)[0]
    corrects = is_correction(said)
    kind = rosters.CORRECTION if corrects else rosters.CONFIRMED
    more = dict(said) if corrects else {}
    record = tx.record(kind, actor, bulletin=id, at=now, data={**data, **more})
    tx.set_mark(mark, {"said": said, "by": by, "id": record.id, "is_correction": corrects})
