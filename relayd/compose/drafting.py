"""Drafts messages from templates, ours or the centre's. Nothing here sends anything."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.bulletin.decode import decode
from relayd.bulletin.model import (
    MAX_BYTES,
    Bulletin,
    Earthquake,
    ForecastPoint,
    Gauge,
    Level,
    Mode,
    Phase,
)
from relayd.bulletin.parse import parse
from relayd.bulletin.text import mark_as_exercise
from relayd.compose.content import (
    Message,
    OtherAlert,
    Request,
    Words,
    compose,
    national_part,
    states_after,
)
from relayd.compose.levels import Levels, Section, place_of
from relayd.compose.matrix import Matrix
from relayd.compose.review import review
from relayd.compose.tables import read_forecast_points
from relayd.config.drafting import DraftingSettings, NationalSettings
from relayd.errors import InputError
from relayd.events.model import gravity
from relayd.events.states import States
from relayd.files import read_file

_SHIPPED = Path(__file__).parent
_TEST_TEMPLATES = ("test", "announcement", "reminder")
_OPTIONAL = {"reply_to": None, "reason": None, "number": None}


@dataclass(frozen=True)
class Draft:
    text: str
    notes: tuple[str, ...]  # what the officer should look at before sending
    # What `POST /api/v1/bulletins` takes beside the text: `event`, `correct` or `retracts`.
    send: Mapping[str, str] = field(default_factory=dict)
    national: str | None = None  # the national product, where the centre has one
    send_national: Mapping[str, str] = field(default_factory=dict)
    revision: str | None = None  # of the event that it continues, to give as `based_on`


def render(settings: DraftingSettings, template_name: str, /, **values: Any) -> str:
    """Each shipped template lists its variables. A test never comes out looking real."""
    from relayd.compose.template import fill  # a daemon that drafts nothing need not load Jinja2

    text = fill(partial(_source, settings), template_name, _OPTIONAL | values)
    if template_name in _TEST_TEMPLATES:
        _read_back(template_name, text, Mode.TEST)
    elif template_name == "retraction":
        _read_back(template_name, text, values["mistake"].mode)
    return text


def draft(
    settings: DraftingSettings,
    request: Request,
    now: datetime,
    others: Callable[[Levels], tuple[OtherAlert, ...]] = lambda _: (),
) -> Draft:
    """From an earthquake's parameters to the text of a message."""
    warnings: list[str] = []
    points = partial(_centre_points, settings, origin_of(request) or now, warnings.append)
    matrix = load_matrix(settings)
    message, notes = compose(request, matrix, points, now)
    notes = review(request, message, matrix) + notes
    message = replace(message, others=others(message.levels))
    text = _write(settings, "message", message, notes)
    national = _national(settings, message, notes)
    return Draft(text, tuple(dict.fromkeys((*warnings, *notes))), national=national)


def _national(settings: DraftingSettings, message: Message, notes: list[str]) -> str | None:
    """A fault in it never holds up the international message."""
    if not (settings.national and settings.country):
        return None
    if not (part := national_part(message, settings.country)):
        notes.append(f"there is no national product: the message does not name {settings.country}")
        return None
    own: list[str] = []
    try:
        values = {"words": load_words(settings.national), "zone": settings.national.time_zone}
        return _write(settings, "national", part, own, **values)
    except InputError as error:
        own.append(f"not drafted: {error}")
        return None
    finally:
        notes += [f"national product: {note}" for note in own]


def _write(
    settings: DraftingSettings, name: str, message: Message, notes: list[str], **more: object
) -> str:
    if len({section.phase for section in message.sections}) > 1:
        settings = with_sections(settings, name, notes)
    text = render(settings, name, **message.variables, **more)
    if message.mode is Mode.EXERCISE:
        text = mark_as_exercise(text)
    if lost := _lost(message, _read_back(name, text, message.mode)):
        notes.append(
            f"relayd does not read back this text's {', '.join(lost)}, "
            "which it uses to order and route the deliveries"
        )
    return text


def with_sections(settings: DraftingSettings, name: str, notes: list[str]) -> DraftingSettings:
    """A template without `sections` says one thing of all areas, which would be wrong for some."""
    source = _source(settings, f"{name}.j2")
    if source is None or "sections" in source[0]:
        return settings
    notes.append(f"relayd's wording is used, because {source[1]} does not use `sections`")
    return settings.model_copy(update={"templates": None})


def misread(levels: Levels, before: States, read: Bulletin) -> list[str]:
    """The places that a text would leave with another alert than the one that is meant."""
    after = states_after(before, read, clock.now())
    meant = {(key, ""): (area.name, area.gravity) for key, area in levels.areas.items()}
    meant |= {place_of(p): (p.name, gravity(p.level)) for p in levels.table(before)}
    return [
        name or "the area of the message"
        for place, (name, wanted) in meant.items()
        if wanted != (after[place].gravity if place in after else 0)
    ]


def origin_of(request: Request) -> datetime | None:
    """The earthquake's time, which the tables' times count from."""
    earlier = request.previous and request.previous.earthquake
    return request.earthquake.origin_time or (earlier.origin_time if earlier else None)


def load_matrix(settings: DraftingSettings) -> Matrix:
    if isinstance(settings.matrix, str):
        return Matrix.read(_SHIPPED / "matrices" / f"{settings.matrix}.toml")
    if not settings.matrix.exists():
        raise InputError(
            f'there is no matrix {settings.matrix}; name "mediterranean", "atlantic" or a TOML file'
        )
    return Matrix.read(settings.matrix)


def load_words(national: NationalSettings) -> Words:
    language = national.language
    file = _SHIPPED / "languages" / f"{language}.toml" if isinstance(language, str) else language
    return Words.read(file)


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
    steps.append(partial(_centre_points, settings, now, lambda _warning: None))
    if settings.national:
        steps.append(partial(_national_trial, settings, now))
    if settings.templates:  # ours are tried by the test suite
        steps += _template_trials(settings, now)
    problems = []
    for step in steps:
        try:
            step()
        except InputError as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def _centre_points(
    settings: DraftingSettings, origin: datetime, warn: Callable[[str], None]
) -> tuple[ForecastPoint, ...]:
    if settings.forecast_points is None:
        return ()
    return read_forecast_points(settings.forecast_points, origin, settings.country, warn)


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
        steps += [
            partial(given, "test", number=1, addressees=["CPD (MALTA)"]),
            partial(given, "announcement"),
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
    ours = {file.stem for file in (_SHIPPED / "templates").iterdir()}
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


def _source(settings: DraftingSettings, file_name: str) -> tuple[str, str] | None:
    if Path(file_name).name != file_name:  # a template includes only its neighbours
        return None
    for folder in (settings.templates, _SHIPPED / "templates"):
        if folder and (file := folder / file_name).is_file():
            return _text(file), str(file)
    return None


def _text(file: Path) -> str:
    raw = read_file(file, MAX_BYTES)
    try:
        return "\n".join(decode(raw)[0].splitlines()) + "\n"
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _read_back(template_name: str, text: str, mode: Mode) -> Bulletin:
    bulletin = parse(text.encode(), clock.now())
    if bulletin.mode is not mode:
        cure = "take out the words that mark a drill"
        if mode is not Mode.REAL:
            cure = f"begin the template with the line ... {mode.upper()} ..."
        raise InputError(
            f"the text from template {template_name} reads as {bulletin.mode}, not {mode}; {cure}"
        )
    return bulletin


def _lost(message: Message, read: Bulletin) -> list[str]:
    """The facts that the text does not carry in a form that relayd knows."""
    # A first message whose correction ends an alert has more than one phase, and reads as ongoing.
    is_mixed = len({each.phase for each in message.sections}) > 1
    phase = Phase.ONGOING if is_mixed and message.phase is Phase.INITIAL else message.phase
    same = {
        "number": read.number == message.number,
        "phase": read.phase is phase,
        "level": read.level is message.sections[0].level,
        "areas": not misread(message.levels, message.before, read)
        and {name for each in message.sections for name in each.names}
        == {name for names in read.areas.values() for name in names},
        "forecast points": len(read.forecast_points) == len(message.points),
        "provider and origin time": read.event is not None,
    }
    return [fact for fact, is_same in same.items() if not is_same]
