"""The calls about alarms: at most one at a time to each person, whose key takes what it told of.

A call is a notice of its own, so that it can be stopped without the email and the page.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace

from relayd.alarms import state
from relayd.alarms.escalation import Person
from relayd.alarms.state import Alarm, AlarmSet, by_urgency
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal.records import BY_KEY, OPEN, State
from relayd.journal.tables import Reader, Writer

MARK = "alarm_calls"
_NOT_SPOKEN = "speech"  # an attempt's fact: speech failed, and the fixed recording was played


@dataclass(frozen=True)
class Call:
    """The latest call to one person."""

    id: str  # of its notice
    person: str
    takes: Sequence[str]  # the names of the alarms that it speaks of; none once the key is pressed
    answers: Mapping[str, str | None]  # the repeat of each alarm that it was made for, by name


@dataclass(frozen=True)
class Progress:
    """A call, and what has become of it."""

    call: Call
    is_open: bool
    is_ringing: bool  # or a person is listening
    is_stopping: bool
    key_from: str  # the number at which the key was pressed, after its words were spoken


Calls = Mapping[str, Progress]  # by the person's numbers


@dataclass
class Plan:
    """What is to be done about the calls."""

    keep: dict[str, Call] = field(default_factory=dict)
    stop: dict[str, str] = field(default_factory=dict)  # the reason, by the id of the notice
    place: list[tuple[Person, Sequence[Alarm]]] = field(default_factory=list)


def read(tx: Reader) -> Calls:
    return {line: _progress(tx, Call(**each)) for line, each in tx.mark(MARK, {}).items()}


def save(tx: Writer, calls: Mapping[str, Call]) -> None:
    if (stored := {line: asdict(each) for line, each in calls.items()}) != tx.mark(MARK, {}):
        tx.set_mark(MARK, stored)


def line_of(person: Person) -> str:
    """Return the key of a person's call. Unlike a place on the list, it outlasts a reload."""
    return " ".join(person.numbers)


def has_new_key(calls: Calls) -> bool:
    return any(each.key_from and each.call.takes for each in calls.values())


def take_by_key(txn: QueueTransaction) -> None:
    """Take the alarms that a person has heard and confirmed, unless somebody else was first."""
    tx, calls = txn.journal, {}
    for line, each in read(tx).items():
        calls[line] = call = each.call
        if each.key_from and call.takes:
            standing = state.standing(state.read_recorded(tx)).values()
            heard = [a for a in standing if a.name in call.takes and not a.taken_by]
            state.take_all(tx, heard, f"{call.person} ({each.key_from})", txn.now)
            calls[line] = replace(call, takes=[])
    save(tx, calls)


def plan(calls: Calls, alarms: AlarmSet, people: Sequence[Person]) -> Plan:
    """Stop each call none of whose alarms still waits, and ring whoever is owed a call.

    A new call replaces one that waits for its next round, but never one that is ringing.
    """
    waiting = by_urgency(each for each in alarms.values() if each.is_waiting)
    names, found = {each.name for each in waiting}, Plan()
    for line, each in calls.items():
        if each.is_open or not names.isdisjoint(each.call.answers):
            found.keep[line] = each.call
        if each.is_open and not each.is_stopping and names.isdisjoint(each.call.takes):
            found.stop[each.call.id] = "its alarms are taken, silenced or over"
    for place, person in enumerate(people):
        theirs, last = [a for a in waiting if place < a.told], calls.get(line_of(person))
        answered = last.call.answers if last else {}
        is_owed = any(answered.get(each.name) != each.told_at for each in theirs)
        if person.numbers and is_owed and not (last and last.is_ringing):
            found.place.append((person, theirs))
            if last and last.is_open:
                found.stop[last.call.id] = "a newer call takes its place"
    return found


def new_call(id: str, person: Person, alarms: Sequence[Alarm], spoken: Sequence[Alarm]) -> Call:
    return Call(id, person.name, [a.name for a in spoken], {a.name: a.told_at for a in alarms})


def _progress(tx: Reader, call: Call) -> Progress:
    deliveries = tx.deliveries(call.id)
    left = [each for each in deliveries if each.state in OPEN]
    heard = (d for d in deliveries if d.attempts and _NOT_SPOKEN not in d.attempts[-1].facts)
    keys = (d.address for d in heard for ack in d.standing_acks if ack.how == BY_KEY)
    is_ringing = any(each.state is State.SENDING for each in left)
    return Progress(call, bool(left), is_ringing, all(d.stopping for d in left), next(keys, ""))
