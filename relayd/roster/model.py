"""The recipient list, with its faults kept beside what could be read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Contact:
    """One address of one institution."""

    channel: str  # such as email or fax
    address: str  # numbers as +NNN...; a bad cell as it was typed
    country: str = ""
    institution: str = ""
    alternate: bool = False
    groups: frozenset[str] = frozenset()  # case-folded
    station_id: str = ""  # what this fax machine should call itself
    points: tuple[str, ...] = ()  # the forecast points on the institution's coast
    place: str = ""  # "recipients.csv row 7, column E (fax)"
    problem: str = ""  # why nothing can be sent to it, and the cure
    person: str = ""  # the contact person that its row names


@dataclass(frozen=True)
class Roster:
    contacts: tuple[Contact, ...] = ()  # in the file's order; an address may be listed twice
    errors: tuple[str, ...] = ()  # every bad cell or row, with its place; `check` fails on these
    warnings: tuple[str, ...] = ()
