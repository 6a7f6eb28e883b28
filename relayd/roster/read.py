"""Read a roster. A bad cell is reported with its place and holds back no other."""

import re
from dataclasses import replace
from pathlib import Path

import phonenumbers

from relayd.bulletin.countries import is_country
from relayd.channels.registry import either, spec_of
from relayd.errors import InputError
from relayd.files import read_file
from relayd.printable import one_line, some_of
from relayd.roster.columns import (
    CONTACT,
    CONTACT_INFO,
    PERSON,
    Column,
    Layout,
    channels,
    find_layout,
    looks_like_address,
    probably_meant,
)
from relayd.roster.model import Contact, Roster
from relayd.roster.table import MAX_BYTES, Row, Table, column_letters, read_tables

MAX_CELL = 2000  # characters in a cell of addresses
MAX_NAME = 200
MAX_CONTACTS = 200_000

_PLACEHOLDER = re.compile(
    r"[-–—_./?x ]*|0|\(?(n[./ ]?a\.?|none|no|nil|null|tb[acd]|unknown|not (available|applicable)"
    r"|no (fax|e-?mail|sms))\)?",
    re.IGNORECASE,
)
_DITTO = {"", '"', "''", "〃", "idem", "ditto"}
_DIALLING_CODE = re.compile(r"\(?(?:\+ ?|00)?\d{1,3}\)?")
_HOURS = r"24 ?(?:[/x] ?(?:7|24)|h(?:rs?|ours)?(?: ?/ ?24)?)|h ?24"
_ALL_HOURS = re.compile(rf"(?i)[(\[](?:{_HOURS})[)\]]|(?<= )(?:24/7|24 ?h|h24)(?= *(?:$|[;,\n]))")
# With a figure it may be an area code or an extension, unless that is a time of day.
_NOTE = re.compile(r"[(\[](?:[^()\[\]@\d]|\d\d?:\d\d){2,}[)\]]")
_COMMENT = re.compile(r"#(?!\d|N/A|[A-Z/0]+[!?])")  # neither "#1" nor a spreadsheet's "#REF!"


def read_roster(path: Path, region: str | None = None, encoding: str | None = None) -> Roster:
    """Read the roster at `path`. Raises InputError only if the file is of no use as a whole.

    `region` is the ISO code of the country whose numbers may be written without a country code.
    """
    return roster_from(read_file(path, MAX_BYTES), path.name, region, encoding)


def roster_from(content: bytes, name: str, region: str | None, encoding: str | None) -> Roster:
    """As `read_roster`, from the bytes of the file with this name."""
    if region and region.upper() not in phonenumbers.SUPPORTED_REGIONS:
        raise InputError(f'centre.region: "{region}" is unknown; give an ISO code such as "GR"')
    tables = read_tables(content, name, encoding, "recipients_encoding")
    # A list of telephone numbers beside the roster, or above it, must not be taken for it.
    written = [each for each in channels() if not spec_of(each).rings]
    sheets = [
        (each, layout)
        for kinds in (written, channels())
        for each in tables
        if not each.hidden and (layout := find_layout(each, kinds))
    ]
    if not sheets:
        raise InputError(
            f"{name}: no header row found; above the recipients, add one that names"
            f" country or institution, and {either(channels())}"
        )
    table, layout = sheets[0]
    roster = _Reader(table, layout, region.upper() if region else None).read()
    if not roster.contacts:
        raise InputError(f"{table.name} contains no address; add a row for each institution")
    unread = [
        f"{other.name} {'is hidden, and ' if other.hidden else ''}seems to contain addresses, but "
        f"is not read; move its rows to {table.name}"
        for other in tables
        if other is not table and any(map(_has_address, other.rows))
    ]
    return replace(roster, warnings=(*unread, *roster.warnings))


def _has_address(row: Row) -> bool:
    return any(map(looks_like_address, row.cells))


class _Reader:
    def __init__(self, table: Table, layout: Layout, region: str | None) -> None:
        self._table, self._layout, self._region = table, layout, region
        self._channels = channels()
        self._contacts: list[Contact] = []
        self._errors: list[str] = []
        self._warnings = list(table.warnings)
        self._first_listed: dict[tuple[str, str], str] = {}
        self._name_columns = {kind: self._name_column(kind) for kind in ("country", "institution")}

    def read(self) -> Roster:
        rows = [row for row in self._layout.body if self._is_entry(row)]
        self._check_headings()
        self._check_unread_columns(rows)
        self._check_marked_rows(rows)
        self._check_dialling_codes(rows)
        owner = nobody = Contact("", "")
        for row, below in zip(rows, [*rows[1:], Row(0, ())], strict=False):
            owner = self._owner(row, nobody if self._layout.exported else owner)
            before = len(self._contacts)
            for column in self._columns(row, *self._channels):
                self._read_cell(row, column, owner)
            if len(self._contacts) == before:
                self._report_no_address(row, below)
            elif not (owner.country or owner.institution):
                self._errors.append(f"{self._table.place(row)}: no country or institution; add one")
            if len(self._contacts) > MAX_CONTACTS:
                raise InputError(
                    f"{self._table.name} has over {MAX_CONTACTS:,} addresses; remove some"
                )
        return Roster(tuple(self._contacts), tuple(self._errors), tuple(self._warnings))

    def _is_entry(self, row: Row) -> bool:
        """Return whether a row is an entry, and no comment, ruled line or repeated header."""
        if _COMMENT.match(row.cells[0]):
            if _has_address(row):
                self._warnings.append(
                    f"{self._table.place(row)}: this row starts with #, so it is not read"
                )
            return False
        repeated = any(row.cells == header.cells for header in self._layout.header)
        return not repeated and not all(map(_PLACEHOLDER.fullmatch, row.cells))

    def _check_headings(self) -> None:
        header = self._layout.header[-1]
        for index, label in enumerate(header.cells):
            kind = probably_meant(label)
            if (
                kind
                and not self._layout.of(kind)
                and all(c.index != index for c in self._layout.columns)
            ):
                self._warnings.append(
                    f"{self._table.place(header, index)}: {_quoted(label)} is not read;"
                    f' if it means "{kind}", write that'
                )

    def _check_unread_columns(self, rows: list[Row]) -> None:
        read = (*channels(), "fax_id", CONTACT_INFO)
        settled = {column.index for column in self._layout.of(*read)}
        for row in rows:
            for index, cell in enumerate(row.cells):
                if index not in settled and looks_like_address(cell):
                    settled.add(index)
                    self._warnings.append(
                        f"{self._table.place(row, index)}: {_quoted(cell)} looks like an address, "
                        f"but nothing is sent to column {column_letters(index)}; move it, or name "
                        f"the column {either(channels())}"
                    )

    def _check_marked_rows(self, rows: list[Row]) -> None:
        table = self._table
        for mark, numbers in (("hidden", table.hidden_rows), ("struck through", table.struck_rows)):
            if marked := [str(row.number) for row in rows if row.number in numbers]:
                self._warnings.append(
                    f"{table.name} row{'s' if marked[1:] else ''} {some_of(marked, 20)}: {mark}, "
                    "but relayd still sends to these addresses; delete those that should get "
                    "nothing"
                )

    def _check_dialling_codes(self, rows: list[Row]) -> None:
        index = self._name_columns["country"]
        if row := next((row for row in rows if _DIALLING_CODE.fullmatch(row.cell(index))), None):
            self._warnings.append(
                f"{self._table.place(row, index)}: {_quoted(row.cell(index))} is a number, not a"
                " country; write the country's name"
            )

    def _owner(self, row: Row, above: Contact) -> Contact:
        """Return what a row's addresses share. Empty names carry on from the row above."""
        country, institution = self._name(row, "country"), self._name(row, "institution")
        if self._layout.exported and not institution:
            names = (row.cell(column.index) for column in self._layout.of(PERSON))
            institution = " ".join(" ".join(names).split())[:MAX_NAME]
        if _DIALLING_CODE.fullmatch(country):
            country = ""
        elif country.lower() in _DITTO:
            country = above.country
        elif country != "NA" and _PLACEHOLDER.fullmatch(country) and country.upper() != "NO":
            country = ""  # NA and NO are Namibia and Norway
        if institution.lower() in _DITTO:
            institution = above.institution if not self._name(row, "country") or institution else ""
        continued = not self._name(row, "country") and not self._name(row, "institution")
        inherited = above if continued else Contact("", "")
        groups = frozenset(group.casefold() for group in self._list(row, "groups"))
        return Contact(
            channel="",
            address="",
            country=country,
            institution=institution,
            groups=groups or inherited.groups,
            points=self._list(row, "forecast_points") or inherited.points,
            person=self._person(row) or inherited.person,
        )

    def _person(self, row: Row) -> str:
        """Return the people whom a row names as its contact. An address is no name."""
        parts = " ".join(_filled(row, column) for column in self._layout.of(PERSON))
        cells = (parts, *(_filled(row, column) for column in self._layout.of(CONTACT)))
        names = (" ".join(each.split()) for each in cells if not looks_like_address(each))
        return ", ".join(dict.fromkeys(filter(None, names)))[:MAX_NAME]

    def _name(self, row: Row, kind: str) -> str:
        return " ".join(row.cell(self._name_columns[kind]).split())[:MAX_NAME]

    def _name_column(self, kind: str) -> int | None:
        """Choose among several columns: names before codes, and then the plainest heading."""

        def fit(index: int) -> tuple[bool, int, bool]:
            count = sum(any(map(str.isalpha, row.cell(index))) for row in self._layout.body)
            plain = self._layout.header[0].cell(index).lower() == kind
            return count > 0, count * self._layout.exported, plain

        return max((column.index for column in self._layout.of(kind)), key=fit, default=None)

    def _columns(self, row: Row, *kinds: str) -> list[Column]:
        """Return a row's columns. Google lists a fax as a telephone, with a label before it."""
        columns = [
            replace(column, kind="fax")
            if self._layout.exported
            and column.kind == "voice"
            and re.search(r"(?i)(?:label|type)$", self._layout.header[0].cell(column.index - 1))
            and "fax" in row.cell(column.index - 1).lower()
            else column
            for column in self._layout.columns
        ]
        return [column for column in columns if column.kind in kinds]

    def _without_notes(self, row: Row, column: Column) -> str:
        """Remove notes in brackets. Any but "24/7" may matter, so it gets a warning."""
        cell = _filled(row, column)
        if len(cell) > MAX_CELL or "<" in cell:
            return cell
        cell = _ALL_HOURS.sub(";", cell).strip("; ") or cell
        if not looks_like_address(rest := _NOTE.sub(";", cell).strip("; ")):
            return cell
        for note in _NOTE.findall(cell):
            self._warnings.append(
                f"{self._place(row, column)}: the note {_quoted(note)} is ignored, and the address"
                " is used; move the note to a column of its own"
            )
        return rest

    def _list(self, row: Row, kind: str) -> tuple[str, ...]:
        cells = "\n".join(_filled(row, column) for column in self._layout.of(kind))
        return tuple(dict.fromkeys(filter(None, map(str.strip, re.split(r"[,;|\n]", cells)))))

    def _read_cell(self, row: Row, column: Column, owner: Contact) -> None:
        if not (cell := self._without_notes(row, column)):
            return
        contact = replace(
            owner, channel=column.kind, alternate=column.alternate, place=self._place(row, column)
        )
        if len(cell) > MAX_CELL:
            self._refuse(contact, cell, f"is over {MAX_CELL} characters; use several rows")
            return
        kind = self._channels[column.kind]
        station_ids = [
            _filled(row, ids)[:MAX_NAME]
            for ids in self._layout.of("fax_id")
            if kind.station_ids and ids.alternate == column.alternate
        ]
        for position, typed in enumerate(kind.split(cell)):
            station_id = station_ids[0] if station_ids and not position else ""
            alternate = column.alternate or position > 0
            self._add(replace(contact, alternate=alternate, station_id=station_id), typed)

    def _add(self, contact: Contact, typed: str) -> None:
        try:
            read = self._channels[contact.channel].read
            address, doubt = read(typed, self._region, contact.country)
        except ValueError as error:
            self._refuse(contact, typed, str(error))
            return
        if doubt:
            self._warnings.append(f"{contact.place}: {_quoted(typed)} {doubt}")
        key = (contact.channel, address.casefold())
        if spec_of(contact.channel).rings:
            pass  # an office's number often stands in each of its rows
        elif first := self._first_listed.get(key):
            self._warnings.append(
                f"{contact.place}: {address} is also in {first}; it gets only one copy"
            )
        else:
            self._first_listed[key] = contact.place.removeprefix(f"{self._table.name} ")
        self._contacts.append(replace(contact, address=address))

    def _refuse(self, contact: Contact, typed: str, reason: str) -> None:
        problem = f"{_quoted(typed)} {reason}"
        # A person may well be able to dial what relayd cannot, such as an extension.
        faults = self._warnings if spec_of(contact.channel).rings else self._errors
        faults.append(f"{contact.place}: {problem}")
        address = " ".join(typed.split())[:MAX_NAME]
        self._contacts.append(replace(contact, address=address, problem=problem))

    def _report_no_address(self, row: Row, below: Row) -> None:
        place = self._table.place(row)
        alone = sum(map(bool, row.cells)) == 1
        if (
            alone
            and self._name(row, "country")
            and below.cells
            and not self._name(below, "country")
        ):
            return  # a country as a heading over its institutions
        if alone and row.cells[0] and not is_country(row.cells[0]):  # perhaps a footnote
            self._warnings.append(
                f"{place}: {_quoted(row.cells[0])} has no address, so the row is skipped"
            )
        else:
            self._errors.append(
                f"{place}: no {either(channels())} address; add one or delete the row"
            )

    def _place(self, row: Row, column: Column) -> str:
        return self._table.place(row, column.index, column.label)


def _filled(row: Row, column: Column) -> str:
    cell = row.cell(column.index).replace(" ::: ", ";")  # as Google parts several values
    return "" if _PLACEHOLDER.fullmatch(cell) else cell


def _quoted(text: str) -> str:
    return f'"{one_line(text, 80)}"'
