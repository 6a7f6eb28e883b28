"""Finds what each column of a roster holds, from a header of one row or two."""

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches

from relayd.channels.registry import SPECS
from relayd.channels.spec import RosterColumn
from relayd.roster.table import HEADER_WITHIN, Row, Table, words

CONTACT_INFO = "contact_info"  # where the office is reached by day; no bulletin goes there

_SPELLINGS = {
    "country": "country countries memberstate memberstates nation pays pais paese ulke chora"
    " countrycode countryterritory countryorterritory",
    "institution": "institution institutions institute agency organisation organization organisme"
    " authority centre center recipient twfp ntwc focalpoint ente istituzione institucion"
    " instituicao kurum foreas institutionabbreviation institutionacronym",
    "voice": "voice phone phones telephone tel mobile mobilephone voicephone telefono telefon",
    "fax_id": "faxid faxstationid stationid faxidcode csid",
    "groups": "groups group groupe groupes",
    "forecast_points": "forecastpoints forecastpoint points",
}
_PRIMARY = re.compile(r"primary|main|principale?|first|prim|1|st")
_ALTERNATE = re.compile(
    r"alt|alternat\w*|second\w*|backup|reserve|spare|other|additional|secours|[2-6]|nd|rd"
)
_FILLER = re.compile(
    r"address(es)?|adresse|numbers?|numero|num|nr|no?|s|messages?|name|of|de|for|tsunami|warning"
    r"|alert|duty|emergency|24|7|h|optional|required"
)
_ADDRESS = re.compile(r"\S@\S|\+ ?\d(?:[-. ()]*\d){7}|(?<!\d)00\d(?:[-. ()]*\d){7}|\d{9}")


@dataclass(frozen=True)
class Column:
    index: int
    kind: str  # a channel's name, a key of _SPELLINGS, or CONTACT_INFO
    alternate: bool = False

    @property
    def label(self) -> str:
        return f"{self.kind}_alternate" if self.alternate else self.kind


@dataclass(frozen=True)
class Layout:
    header: tuple[Row, ...]
    columns: tuple[Column, ...]
    body: tuple[Row, ...]

    def of(self, *kinds: str) -> list[Column]:
        return [column for column in self.columns if column.kind in kinds]


def channels() -> dict[str, RosterColumn]:
    """The channels whose addresses are in the roster."""
    return {name: spec.column for name, spec in SPECS.items() if spec.column}


def _kinds() -> dict[str, str]:
    """The kind of column that each heading stands for."""
    spellings = _SPELLINGS | {name: f"{name} {each.headings}" for name, each in channels().items()}
    return {word: kind for kind, listed in spellings.items() for word in listed.split()}


def looks_like_address(cell: str) -> bool:
    return bool(_ADDRESS.search(cell))


def probably_meant(label: str) -> str | None:
    """The kind of column that an unknown heading nearly spells."""
    near = get_close_matches("".join(words(label)), _kinds(), n=1, cutoff=0.82)
    return _kinds()[near[0]] if near else None


def find_layout(table: Table) -> Layout | None:
    """The first header that names who the recipients are and at least one kind of address."""
    rows = table.rows
    for index, row in enumerate(rows[:HEADER_WITHIN]):
        headers: list[tuple[tuple[Row, ...], list[Column]]] = [((row,), _one_row(row))]
        if index + 1 < len(rows) and _is_lower_row(rows[index + 1]):
            headers.insert(0, ((row, rows[index + 1]), _two_rows(row, rows[index + 1])))
        for header, columns in headers:
            layout = Layout(header, _completed(columns, header), rows[index + len(header) :])
            if layout.of(*channels()) and layout.of("country", "institution"):
                return layout
    return None


def _meaning(label: str) -> tuple[str | None, bool | None]:
    """A label's kind ("" if it has only a rank), and whether it says alternate or primary."""
    alternate = None
    rest = []
    for word in words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)):
        if _PRIMARY.fullmatch(word):
            alternate = bool(alternate)
        elif _ALTERNATE.fullmatch(word):
            alternate = True
        elif not _FILLER.fullmatch(word):
            rest.append(word)
    if len(kinds := {_kinds().get(word) for word in rest}) == 1:  # also "Pays / Country"
        return kinds.pop() or _kinds().get("".join(rest)), alternate
    return (_kinds().get("".join(rest)) if rest else ""), alternate


def _is_rank(label: str) -> bool:
    kind, alternate = _meaning(label)
    return kind == "" and alternate is not None


def _is_lower_row(row: Row) -> bool:
    return sum(map(_is_rank, row.cells)) >= 2 and not any(map(looks_like_address, row.cells))


def _one_row(row: Row) -> list[Column]:
    columns: list[Column] = []
    for index, label in enumerate(row.cells):
        kind, alternate = _meaning(label)
        if _is_rank(label) and columns and columns[-1].index == index - 1:
            kind = columns[-1].kind if columns[-1].kind in (*channels(), "voice") else None
        if kind:
            columns.append(Column(index, kind, bool(alternate)))
    # "Contact e-mail" is a message address only where nothing else is.
    kinds = {column.kind for column in columns}
    for index, label in enumerate(row.cells):
        kind, alternate = _meaning(re.sub(r"(?i)contact", "", label))
        if "contact" in label.lower() and kind in (*channels(), "voice") and kind not in kinds:
            columns.append(Column(index, kind, bool(alternate)))
    return columns


def _two_rows(upper: Row, lower: Row) -> list[Column]:
    """Headings such as "Fax Message", each over a run of "Primary" and "Alternate"."""
    runs: list[list[int]] = []
    for index, label in enumerate(lower.cells):
        if _is_rank(label):
            if not (runs and runs[-1][-1] == index - 1 and _meaning(label)[1]):
                runs.append([])
            runs[-1].append(index)
    ranked = {index for run in runs for index in run}
    headings = [c for c in _one_row(upper) if c.kind in (*channels(), "voice", "fax_id")]
    columns = []
    for run in runs:
        # A heading that was merged or centred may have slipped one column from its run.
        near = [c for c in headings if run[0] - 1 <= c.index <= run[-1]]
        if heading := next((c for c in near if c.index in ranked or lower.cell(c.index)), None):
            heading = next((c for c in near if c.index == run[0]), heading)
            headings = [c for c in headings if c.kind != heading.kind or c not in near]
            columns += [Column(i, heading.kind, bool(_meaning(lower.cell(i))[1])) for i in run]
    paired = {column.kind for column in columns}
    above = ""
    for index in range(max(len(upper.cells), len(lower.cells))):
        above = upper.cell(index) or above
        if index in ranked:
            continue
        kind, alternate = _meaning(lower.cell(index) or upper.cell(index))
        if kind in paired or (kind in channels() and "contact" in above.lower()):
            kind = CONTACT_INFO
        if kind:
            columns.append(Column(index, kind, bool(alternate)))
    return columns


def _completed(columns: list[Column], header: tuple[Row, ...]) -> tuple[Column, ...]:
    kinds = {column.kind for column in columns}
    labels = header[-1].cells
    if len(header) == 2:
        # The manual's form gives country and institute no heading.
        missing = [kind for kind in ("country", "institution") if kind not in kinds]
        for index in range(2):
            if missing and not any(row.cell(index) for row in header):
                kinds.add(missing[0])
                columns = [*columns, Column(index, missing.pop(0))]
    names = [index for index, label in enumerate(labels) if words(label) in (["name"], ["nom"])]
    if names and "institution" not in kinds:
        columns = [*columns, Column(names[0], "institution")]
    # Of two columns that are both called "fax", the second is the alternate.
    completed: list[Column] = []
    for column in sorted(columns, key=lambda column: column.index):
        again = any(c.kind == column.kind and not c.alternate for c in completed)
        completed.append(replace(column, alternate=column.alternate or again))
    return tuple(completed)
