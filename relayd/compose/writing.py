"""Writes a message's text from a template, ours or the centre's, and reads it back."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.bulletin.decode import decode
from relayd.bulletin.model import MAX_BYTES, Bulletin, Mode, Phase
from relayd.bulletin.parse import parse
from relayd.bulletin.text import mark_as_exercise
from relayd.compose.content import Message, Words, national_part, states_after
from relayd.compose.levels import Levels, place_of
from relayd.compose.variables import variables
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError
from relayd.events.model import gravity
from relayd.events.states import States
from relayd.files import read_file

SHIPPED = Path(__file__).parent
_TEST_TEMPLATES = ("test", "announcement", "reminder")
_OPTIONAL = {"reply_to": None, "reason": None, "number": None, "words": None}
_OPTIONAL |= dict.fromkeys(("sender", "fax_number", "fax_id", "gts_heading"))


@dataclass(frozen=True)
class Written:
    """One product's text for a message."""

    text: str
    message: Message  # what the text says: its phase, levels, sections and points
    words: Words  # of its language
    notes: tuple[str, ...]


def write_product(
    settings: DraftingSettings,
    message: Message,
    template: str,
    *,
    language: str | Path = "en",
    time_zone: str = "UTC",
    country: str | None = None,
    read_back: bool = False,
) -> Written | None:
    """Write a message with any template, in any language. Accents are kept.

        written = write_product(
            settings, message, "national", language="it", time_zone="Europe/Rome", country="Italy"
        )

    `template` is the stem of a file in `drafting.templates`, or of a shipped one. `language` is a
    shipped code, or the path of a file of words. With `country`, the template's plain variables
    and `Written.message` are that country's part, and the result is None if the message says
    nothing of it. The variable `event` is always the whole event.

    Set `read_back` if relayd will take the alert states from the text, not from `Written.message`.
    The shipped national template then adds English keywords, and a note names what is not read.

    Raises InputError for a fault in the template or the words. It reads files, so call it in a
    thread.
    """
    part = national_part(message, country) if country else message
    if part is None:
        return None
    notes: list[str] = []
    words = load_words(language)
    is_mixed = len({section.phase for section in part.sections}) > 1
    if is_mixed and (ours := with_sections(settings, template, notes)) is not settings:
        settings, template = ours, "national" if country else "message"
    file = settings.templates and settings.templates / f"{template}.j2"
    if file and file.is_file() and (guess := _text(file)[1]):
        notes.append(f"{file.name} is read as {guess}, so check its accents; save it as UTF-8")
    values = variables(message, part)
    values |= {"words": words, "zone": time_zone, "read_back": read_back}
    text = render(settings, template, **values)
    if part.mode is Mode.EXERCISE:
        text = mark_as_exercise(text)
    read = _read_back(template, text, part.mode)
    if read_back and (lost := _lost(part, read)):
        notes.append(
            f"relayd cannot find this text's {', '.join(lost)}. It needs that to decide who gets "
            "the message, and in which order"
        )
    return Written(text, part, words, tuple(notes))


def render(settings: DraftingSettings, template_name: str, /, **values: Any) -> str:
    """Fill in a template. Each shipped one lists its variables. A test never looks real."""
    from relayd.compose.template import fill  # a daemon that drafts nothing need not load Jinja2

    text = fill(partial(_source, settings), template_name, _OPTIONAL | values)
    if template_name in _TEST_TEMPLATES:
        _read_back(template_name, text, Mode.TEST)
    elif template_name == "retraction":
        _read_back(template_name, text, values["mistake"].mode)
    return text


def load_words(language: str | Path) -> Words:
    """Read the words of a shipped language, by its code, or those of a file."""
    file = SHIPPED / "languages" / f"{language}.toml" if isinstance(language, str) else language
    return Words.read(file)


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


def _source(settings: DraftingSettings, file_name: str) -> tuple[str, str] | None:
    if Path(file_name).name != file_name:  # a template includes only its neighbours
        return None
    for folder in (settings.templates, SHIPPED / "templates"):
        if folder and (file := folder / file_name).is_file():
            return _text(file)[0], str(file)
    return None


def _text(file: Path) -> tuple[str, str]:
    """Return a template's text, and its encoding if that is a guess."""
    raw = read_file(file, MAX_BYTES)
    try:
        text, guess = decode(raw)
        return "\n".join(text.splitlines()) + "\n", guess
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
