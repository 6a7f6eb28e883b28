"""Drafts messages from templates, ours or the centre's. Nothing here sends anything."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.bulletin.model import (
    MAX_BYTES,
    Bulletin,
    Earthquake,
    ForecastPoint,
    Gauge,
    Level,
    Phase,
)
from relayd.bulletin.parse import parse
from relayd.compose.content import (
    Message,
    OtherAlert,
    Request,
)
from relayd.compose.forecast import table_faults, work_out
from relayd.compose.levels import Levels, Section
from relayd.compose.matrix import Matrix
from relayd.compose.products import ProductText, write_products
from relayd.compose.writing import SHIPPED, render, write_product
from relayd.config.drafting import DraftingSettings
from relayd.config.products import ProductSettings
from relayd.errors import InputError
from relayd.files import read_file


@dataclass(frozen=True)
class Draft:
    text: str
    notes: tuple[str, ...]  # what the officer should look at before sending
    # What `POST /api/v1/bulletins` takes beside the text: `event`, `correct` or `retracts`.
    send: Mapping[str, str] = field(default_factory=dict)
    national: str | None = None  # the national product, where the centre has one
    send_national: Mapping[str, str] = field(default_factory=dict)
    revision: str | None = None  # of the event that it continues, to give as `based_on`
    # With [[products]] in the config, a text for each. `text` is then that of the first.
    products: Sequence[ProductText] = ()

    @property
    def body(self) -> dict[str, Any]:
        """The request that sends it: every product, on the revision that it was drafted from."""
        first, *others = self.products or [{"text": self.text, **self.send}]
        return {**first, "based_on": self.revision} | ({"also": others} if others else {})


def draft(
    settings: DraftingSettings,
    request: Request,
    now: datetime,
    others: Callable[[Levels], tuple[OtherAlert, ...]] = lambda _: (),
    products: Sequence[ProductSettings] = (),
) -> Draft:
    """From an earthquake's parameters to the text of a message, or to that of each product."""
    message, notes = work_out(settings, request, load_matrix(settings), now)
    message = replace(message, others=others(message.levels))
    if products:
        if not (texts := write_products(settings, products, message, notes)):
            raise InputError(notes[-1])
        languages = {each.name: each.language for each in products}
        national = next((each["text"] for each in texts if languages[each["product"]]), None)
        national = national if any(languages.values()) else _national(settings, message, notes)
        return Draft(texts[0]["text"], tuple(dict.fromkeys(notes)), {}, national, products=texts)
    written = write_product(settings, message, "message", read_back=True)
    assert written  # only a country's part can be missing
    notes += written.notes
    national = _national(settings, message, notes)
    return Draft(written.text, tuple(dict.fromkeys(notes)), national=national)


def _national(settings: DraftingSettings, message: Message, notes: list[str]) -> str | None:
    """Write the product of `[drafting.national]`. A fault in it never holds up the message."""
    if not (settings.national and settings.country):
        return None
    try:
        written = write_product(
            settings,
            message,
            "national",
            language=settings.national.language,
            time_zone=settings.national.time_zone,
            country=settings.country,
            read_back=True,
        )
    except InputError as error:
        notes.append(f"national product: not drafted: {error}")
        return None
    if written is None:
        notes.append(f"there is no national product: the message does not name {settings.country}")
        return None
    notes += [f"national product: {note}" for note in written.notes]
    return written.text


def load_matrix(settings: DraftingSettings) -> Matrix:
    if isinstance(settings.matrix, str):
        return Matrix.read(SHIPPED / "matrices" / f"{settings.matrix}.toml")
    if not settings.matrix.exists():
        raise InputError(
            f'there is no matrix {settings.matrix}; name "mediterranean", "atlantic" or a TOML file'
        )
    return Matrix.read(settings.matrix)


def read_previous(path: Path, now: datetime, encoding: str | None = None) -> Bulletin:
    raw = read_file(path, MAX_BYTES)
    try:
        return parse(raw, now, encoding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def trial(settings: DraftingSettings) -> list[str]:
    """Reads every file and fills in every template, so that faults show before they matter."""
    now = clock.now()
    steps: list[partial[Any]] = [partial(load_matrix, settings), partial(_check_folder, settings)]
    if settings.national:
        steps.append(partial(_national_trial, settings, now))
    if settings.templates:  # ours are tried by the test suite
        steps += _template_trials(settings, now)
    problems = table_faults(settings, now)
    for step in steps:
        try:
            step()
        except InputError as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def _national_trial(settings: DraftingSettings, now: datetime) -> None:
    point = ForecastPoint(settings.country or "", "NORTH QUAY", now, Level.WATCH, 35.9, 14.5)
    gauge = Gauge("", "NORTH QUAY", 35.9, 14.5, now, 0.4)
    quake = Earthquake(now, 35.0, 18.0, 10.0, 6.2)
    for phase in Phase:
        request = Request(quake, None, phase, 2, False, "TRIAL CENTRE", (point,), (gauge,))
        drafted = draft(settings, request, now)
        if drafted.national is None:
            raise InputError(drafted.notes[-1])


def _template_trials(settings: DraftingSettings, now: datetime) -> list[partial[Any]]:
    """Every phase and mode, with and without each value that may be missing."""
    ours = DraftingSettings()
    theirs = DraftingSettings(templates=settings.templates)
    quake = Earthquake(now - timedelta(minutes=5), 35.0, 18.0, 10.0, 6.2, "TRIAL SEA")
    points = (
        ForecastPoint("MALTA", "NORTH QUAY", now, Level.WATCH, 35.9, 14.5),
        ForecastPoint("ITALY", "SOUTH QUAY", None, Level.ADVISORY, 36.7, 15.1),
        ForecastPoint("SPAIN", "EAST QUAY", None, Level.INFORMATION, 39.9, 4.3),
    )
    gauge = Gauge("MALTA", "NORTH QUAY", 35.9, 14.5, now, 0.4, 12)
    full = Request(quake, number=2, points=points, gauges=(gauge, replace(gauge, period_min=None)))
    bare = Request(replace(quake, location=None), number=2, exercise=True)
    steps: list[partial[Any]] = [
        partial(draft, theirs, replace(request, phase=phase), now)
        for request in (full, bare)
        for phase in Phase
    ]
    common: dict[str, Any] = {"provider": "TRIAL CENTRE", "time": now}
    for reply_to in ("duty@centre.example", None):
        given = partial(render, theirs, **common, reply_to=reply_to)
        marks = dict.fromkeys(("fax_number", "fax_id", "gts_heading"), reply_to and "1")
        steps += [
            partial(given, "test", number=1, addressees=["CPD (MALTA)"]),
            partial(given, "announcement", sender="tsunami@centre.example", **marks),
            partial(given, "reminder", number=1 if reply_to else None),
        ]
    sections = [Section(Level.WATCH, phase, ("MALTA",)) for phase in Phase]
    for text in (draft(ours, full, now).text, draft(ours, bare, now).text, "UNKNOWN LAYOUT"):
        mistake = parse(text.encode(), now)
        is_full = bool(mistake.areas)
        values = {
            "mistake": mistake,
            "relayed": not is_full,
            "national": is_full,
            "unchanged": ["MALTA"] if is_full else [],
            "number": 2 if is_full else None,
            "sections": sections if is_full else [],
            "others": [OtherAlert(Level.WATCH, (), None, None)] if is_full else [],
            "earthquake": mistake.earthquake,
            "restored": is_full,
        }
        steps.append(partial(render, theirs, "retraction", **values, **common))
    return steps


def _check_folder(settings: DraftingSettings) -> None:
    """A misnamed template would be passed over in silence."""
    if settings.templates is None:
        return
    ours = {file.stem for file in (SHIPPED / "templates").iterdir()}
    try:
        names = sorted(path.name for path in settings.templates.iterdir())
    except OSError as error:
        raise InputError(
            f"drafting.templates: cannot read {settings.templates} ({error.strerror}); "
            "check the path"
        ) from None
    for name in names:
        stem = name.lower().partition(".")[0]
        if stem in ours and f"{stem}.j2" not in names:
            raise InputError(f"{settings.templates / name} is not used; name it {stem}.j2")
