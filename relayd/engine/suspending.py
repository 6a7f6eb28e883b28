"""Suspending and restoring an address: which one is meant, whom that cuts off, and the record."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeVar

from relayd.channels.registry import spec_of
from relayd.dispatch.active import Target, target
from relayd.dispatch.setup import Setup
from relayd.dispatch.suspension import MOST_NAMED, in_words, named, stop_waiting
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError, NotFoundError
from relayd.journal import suspensions
from relayd.journal.suspensions import Suspended, Suspension
from relayd.journal.tables import Reader, Writer
from relayd.printable import one_line, some_of, who
from relayd.roster.columns import channels
from relayd.roster.model import Contact

T = TypeVar("T", Contact, Suspension)


def find(setup: Setup, typed: str, channel: str | None) -> Contact:
    """Return the roster's address that was typed, in any spelling. Raises InputError."""
    meant = _readings(typed, channel, setup.config.centre.region)
    rows = [each for to in meant for each in setup.contacts_at(*to) if not each.problem]
    if not rows:
        raise NotFoundError(
            f"the roster in use has no {f'{channel} ' if channel else ''}address "
            f'"{one_line(typed, 80)}"; give one whole address, a number with its country code'
        )
    return _only(rows)


def preview(tx: Reader, setup: Setup, contact: Contact) -> dict[str, object]:
    """Describe what suspending an address would do. Raises InputError if it is suspended."""
    left = _would_cut_off(tx, setup, contact)
    return {
        "channel": contact.channel,
        "address": contact.address,
        "owner": _owner(setup, contact),
        "last_address_of": left,
        "warnings": [_last_address(left)] if left else [],
    }


def suspend(
    txn: QueueTransaction, setup: Setup, contact: Contact, actor: str, why: str, is_meant: bool
) -> dict[str, object]:
    """Suspend an address, and stop what waits for it. A last address takes `is_meant`."""
    tx = txn.journal
    if (left := _would_cut_off(tx, setup, contact)) and not is_meant:
        raise InputError(
            f"{_last_address(left)}. Nothing was suspended; confirm that this is meant"
        )
    owner = _owner(setup, contact)
    new = Suspension(contact.channel, contact.address, owner, actor, one_line(why), txn.now)
    suspensions.save(tx, new)
    done = {"last_address_of": left, "stopped": stop_waiting(tx, txn.active)}
    _record(tx, "suspend", actor, new, new.why, done)
    return {**new.as_json(), **done}


def restore(
    tx: Writer, typed: str, channel: str | None, region: str | None, actor: str, why: str
) -> dict[str, str]:
    """End a suspension, also of an address that has left the roster. Returns what it was."""
    suspended = suspensions.read(tx)
    if not (
        found := [suspended[to] for to in _readings(typed, channel, region) & suspended.keys()]
    ):
        raise NotFoundError(f'"{one_line(typed, 80)}" is not suspended, so nothing was changed')
    suspensions.end(tx, ended := _only(found))
    _record(tx, "restore", actor, ended, one_line(why), {})
    return ended.as_json()


def review(tx: Reader, setup: Setup) -> tuple[list[str], list[str]]:
    """Return the warnings of `check`: each suspension, and then who has no address left."""
    suspended = suspensions.read(tx)
    left = cut_off(setup, suspended, suspended)
    return in_words(suspended.values()), [
        f"{name} gets no message, because of a suspension; restore an address, or add one"
        for name in left
    ]


def cut_off(setup: Setup, suspended: Suspended, addresses: Iterable[Target]) -> list[str]:
    """Name the institutions that have these addresses, and no other that relayd can send to."""
    gone = {*(addresses := list(addresses)), *suspended}

    def is_used(row: Contact) -> bool:
        return not row.problem and row.channel in setup.channels

    def has_another(row: Contact) -> bool:
        return any(
            other.institution == row.institution and is_used(other) and target(other) not in gone
            for other in setup.members[setup.recipient_of(row)]
        )

    rows = (row for to in addresses for row in setup.contacts_at(*to))
    return list(dict.fromkeys(_name(row) or row.address for row in rows if not has_another(row)))


def _would_cut_off(tx: Reader, setup: Setup, contact: Contact) -> list[str]:
    suspended = suspensions.read(tx)
    if known := suspended.get(target(contact)):
        raise InputError(f"nothing was changed: {in_words([known])[0]}")
    return cut_off(setup, suspended, [target(contact)])


def _last_address(names: list[str]) -> str:
    return f"this is the last address of {some_of(names, MOST_NAMED)}: no warning will reach them"


def _name(row: Contact) -> str:
    return who(row.country, row.institution)


def _owner(setup: Setup, contact: Contact) -> str:
    names = dict.fromkeys(map(_name, setup.contacts_at(*target(contact))))
    return some_of(list(filter(None, names)), 3)


def _readings(typed: str, channel: str | None, region: str | None) -> set[Target]:
    """Return what a typed address would be on each channel."""
    columns = channels()
    if channel and channel.lower() not in columns:
        raise InputError(f"channel: give one of {', '.join(columns)}")
    found = set()
    for name in [channel.lower()] if channel else columns:
        found |= {(name, typed.casefold()), (name, re.sub(r"[\s().-]", "", typed))}
        with suppress(ValueError):
            found.add(
                (name, columns[name].read(typed, region and region.upper(), "")[0].casefold())
            )
    return found


def _only(found: list[T]) -> T:
    if (names := sorted({each.channel for each in found}))[1:]:
        raise InputError(
            f"{found[0].address} is listed for {' and '.join(spec_of(n).label for n in names)}; "
            f"name the channel, as in --channel {names[0]}"
        )
    return found[0]


def _record(
    tx: Writer, kind: str, actor: str, about: Suspension, why: str, more: dict[str, object]
) -> None:
    data = {"channel": about.channel, "to": about.address, "why": why, "detail": named(about)}
    tx.record(kind, actor, data={**data, **more})
