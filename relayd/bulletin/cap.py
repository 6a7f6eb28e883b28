"""Reads a CAP alert into the same facts as a text bulletin, with a text that people can read."""

import html
import re
from collections.abc import Callable
from dataclasses import replace

from relayd.bulletin.cap_document import Document, Info, read_document, read_position, read_time
from relayd.bulletin.cap_levels import Stated, gravest_first, rank, read_levels, us_centre
from relayd.bulletin.cap_text import MARKS, render
from relayd.bulletin.countries import country_key
from relayd.bulletin.evidence import shortened
from relayd.bulletin.heading import Heading
from relayd.bulletin.masthead import MAX_TITLE
from relayd.bulletin.mode import read_mode
from relayd.bulletin.model import Bulletin, Cap, Earthquake, Level, Mode, Phase, Statement, Status
from relayd.bulletin.providers import product_key
from relayd.bulletin.safe_xml import MalformedError, xml_text
from relayd.bulletin.text import replacements, tidy, to_ascii
from relayd.errors import InputError

WHOLE_TEXT = "relayd:1"  # the `code` which says that the first description is the whole bulletin
NO_LEVEL = "no alert level was recognised; the text is treated as a real alert"
OWN_SERIES = "cap-"  # starts the product of an alert that only its references place in a series
US_SERIES = "-cap"  # ends the product of a US centre's alert, after that of its text
MOST_IDS = 200  # of earlier messages and incidents

_MODES = {"exercise": Mode.EXERCISE, "test": Mode.TEST, "draft": Mode.TEST, "system": Mode.TEST}
_US_HEADING = re.compile(r"(?<![^/])[WS]E[A-Z]{2}\d\d(?![^/])")
_TSUNAMI = re.compile(
    r"(?i)t[sz]o?unam|sunami|cunami|maremot|raz.de.mar|tidal wave|OET-203|\bTS[WA]\b|\.TS\.[WAY]\."
    r"|τσουν[αά]μι|цунами|цунамі|津波|海[嘯啸]|해일|쓰나미|สึนามิ|sóng thần|[تس]سونامي|سونامی|צונאמי"
    r"|सुनामी|সুনামি|சுனாமி|සුනාමි"
)
# Geo, Safety and Other may be a tsunami under a name that relayd does not know.
_OTHER_CATEGORIES = {"met", "fire", "health", "env", "transport", "infra", "cbrne", "security"}
_OTHER_EVENTS = re.compile(r"(?i)(?:earthquake|landslide|avalanche|volcan\w+|ashfall)(?: \w+)?")
_NUMBER = re.compile(r"(\d{1,3}(?:\.\d+)?) ?(mi)?")

ReadText = Callable[[str], Bulletin]


def read_cap(raw: bytes, heading: Heading | None, read_text: ReadText) -> Bulletin:
    """Read a CAP alert that came under this WMO `heading`. Raises InputError."""
    try:
        document = read_document(raw)
    except MalformedError as error:
        return _salvaged(xml_text(raw), heading, error)
    infos = [info for info in document.infos if not _is_other_hazard(info)]
    # The severity of a gale is no level, even if its words mention a tsunami.
    graded = [replace(i, severity="unknown") if _is_named_for_another(i) else i for i in infos]
    stated = read_levels(document, graded)
    carried = _carried(document, read_text)
    mode, warnings = _mode(document, carried)
    facts, cap = _of_alert(document, stated), _identity(document, infos)
    if carried:
        graver = _is_graver(document, stated, carried)
        facts = _of_both(carried, facts, graver)
        if mode is carried.mode and not graver:
            own = heading or carried.heading or Heading.parse(document.parameter("WMOHeading"))
            cap = replace(cap, text=carried.text, heading=own)
    if carried and cap.text and _says_no_more(document, carried):
        text, title, heading = carried.text, carried.title, cap.heading
    else:
        title = _title(document, mode)
        text = render(document, title, mode, None if carried else facts.earthquake)

    warnings += filter(None, [cap.no_alert, cap.other_hazard])
    if document.scope in ("restricted", "private"):
        warnings.append(f"its scope is {document.scope}; check who is sent to")
    if facts.unsure and infos == list(document.infos) and not carried:
        warnings.append("it is unclear which alerts stand; this message will end or lower none")
    if facts.level is None and facts.phase not in (Phase.END, Phase.CANCELLATION):
        warnings += [NO_LEVEL] * (mode is Mode.REAL)
    ids = [f"incident:{document.sender},{each}" for each in document.incidents[:MOST_IDS]]
    return replace(
        facts,
        text=text,
        ascii=to_ascii(text),
        title=title,
        mode=mode,
        heading=heading,
        event_ids=tuple(filter(None, (cap.id, *cap.references, *ids, *facts.event_ids))),
        replacements=replacements(text),
        warnings=tuple(dict.fromkeys((*warnings, *facts.warnings))),
        cap=cap,
    )


def _names_tsunami(info: Info) -> bool:
    return bool(_TSUNAMI.search(repr(info)))


def _is_named_for_another(info: Info) -> bool:
    """Return whether its category or its event names another hazard."""
    by_category = info.categories and _OTHER_CATEGORIES.issuperset(info.categories)
    return bool(by_category or _OTHER_EVENTS.fullmatch(info.event)) and not _TSUNAMI.search(
        info.event
    )


def _is_other_hazard(info: Info) -> bool:
    return _is_named_for_another(info) and not _names_tsunami(info)


def _identity(document: Document, infos: list[Info]) -> Cap:
    def id_of(identifier: str) -> str:
        # Always under its own sender, so that nobody can update another's alert.
        return f"cap:{document.sender},{identifier}" if identifier else ""

    no_alert = other_hazard = ""
    if document.status in ("draft", "system") or document.kind in ("ack", "error"):
        word = document.kind if document.kind in ("ack", "error") else document.status
        no_alert = f"it is a CAP {word.title()} message, which is no alert"
    if document.infos and not infos:
        event = document.infos[0].event[:100] or document.infos[0].categories[0]
        other_hazard = f"it is about another hazard ({event}), and does not mention a tsunami"
    return Cap(
        sender=document.sender,
        id=id_of(document.identifier),
        references=tuple(map(id_of, document.references[-MOST_IDS:])),
        retracts=id_of(document.parameter("Retracts")),
        corrects=id_of(document.parameter("Corrects")),
        names_tsunami=any(map(_names_tsunami, infos)) or bool(_TSUNAMI.search(document.note)),
        no_alert=no_alert,
        other_hazard=other_hazard,
    )


def _carried(document: Document, read_text: ReadText) -> Bulletin | None:
    """Return the text bulletin that the alert carries whole, if it does."""
    if not document.infos:
        return None
    try:
        read = read_text(document.infos[0].description)
    except InputError:
        return None
    is_whole = read.number is not None and read.provider and read.issued_at
    return read if is_whole or WHOLE_TEXT in document.codes else None


def _is_graver(document: Document, stated: Stated, carried: Bulletin) -> bool:
    """Return whether the infos state a threat that the text does not, as relayd reads it."""
    if WHOLE_TEXT in document.codes:
        return False  # they were written from it, and only repeat what earlier messages said
    known = tuple(each for each in stated.statements if each.level)
    places = {country_key(name) for each in carried.statements for name in each.areas}
    threats = (each for each in known if rank((each,)))
    wider = places and any(country_key(a) not in places for each in threats for a in each.areas)
    return bool(wider) or bool(known and rank(known) > rank(carried.statements))


def _says_no_more(document: Document, carried: Bulletin) -> bool:
    """Return whether the bulletin can stand for the alert. A headline only sums it up."""
    words = "".join(f"{carried.title}{carried.text}".split())
    texts = {document.note, *(t for i in document.infos for t in (i.description, i.instruction))}
    texts.discard(document.infos[0].description)
    return document.scope in ("public", "") and all("".join(t.split()) in words for t in texts)


def _mode(document: Document, carried: Bulletin | None) -> tuple[Mode, list[str]]:
    if mode := _MODES.get(document.status):
        return mode, []
    if document.kind in ("ack", "error"):
        return Mode.TEST, []
    warnings = [] if document.status == "actual" else ["its CAP status is missing or unknown"]
    if carried:
        mode = carried.mode
    else:
        # Some centres test their systems with the status Actual, and say so only in words.
        infos = document.infos
        texts = [document.note, *(f"{info.headline}\n\n{info.description}" for info in infos)]
        title = to_ascii(infos[0].headline[:1000] if infos else "").upper()
        mode, more = read_mode(title, to_ascii("\n\n".join(texts)).upper())
        warnings += more if mode is not Mode.REAL else []
    if mode is not Mode.REAL:
        warnings.append(f"its CAP status is not that of a drill, but its text reads as {mode}")
    return mode, warnings


def _of_alert(document: Document, stated: Stated) -> Bulletin:
    """Return the facts in the alert's own elements."""
    # An alert and its updates are a series. Two alerts about one earthquake may be for two coasts.
    centre, number = us_centre(document)
    provider = centre.name if centre else document.sender[:200] or None
    first = (*document.references, document.identifier)[0][:200]
    product = f"{OWN_SERIES}{first}"
    if centre and document.infos:
        # Their CAP says less than their text, and must not replace it.
        product = f"{_us_product(document, stated, first)}{US_SERIES}"

    statements = stated.statements
    standing = [each for each in statements if each.status is Status.IN_EFFECT]
    closed = [each for each in statements if each.status is not Status.IN_EFFECT]
    threats = [each for each in standing if each.level is not Level.INFORMATION]
    levels = {each.level for each in threats or closed or standing}
    phase: Phase | None = Phase.INITIAL if document.kind == "alert" else Phase.ONGOING
    if closed and not threats:
        ended = any(each.status is Status.ENDED for each in closed)
        phase = None if stated.doubt else Phase.END if ended else Phase.CANCELLATION
    return Bulletin(
        text="",
        ascii="",
        title="",
        phase=phase,
        number=number,
        provider=provider,
        issued_at=document.sent,
        areas=_areas(statements),
        earthquake=_earthquake(document),
        forecast_points=stated.points,
        level=next((level for level in Level if level in levels), None),
        statements=statements,
        unsure=bool(stated.doubt),
        doubt=stated.doubt,
        product=product,
    )


def _us_product(document: Document, stated: Stated, first: str) -> str:
    """Return the key of a US centre's product, from a parameter or from the link to its text.

    All products of an event use the same identifiers, so references cannot tell which it is.
    An alert that names none gets a series apart, where information replaces no warning.
    """
    names = [name for info in document.infos for name, _ in info.parameters]
    links = [value for info in document.infos for _, value in info.others]
    if found := next(filter(None, map(_US_HEADING.search, names + links)), None):
        return product_key(found[0])
    is_information = all(each.level is Level.INFORMATION for each in stated.statements)
    return f"{first}-information" if is_information else first


def _of_both(text: Bulletin, alert: Bulletin, graver: bool) -> Bulletin:
    """Join an alert and the text that it carries. It takes the text's event and series."""
    return replace(
        alert if graver else text,
        number=text.number,
        provider=text.provider or alert.provider,
        product=text.product if text.provider else alert.product,
        issued_at=text.issued_at or alert.issued_at,
        earthquake=text.earthquake or alert.earthquake,
        event_ids=text.event_ids,
    )


def _areas(statements: tuple[Statement, ...]) -> dict[Level, tuple[str, ...]]:
    named = {
        level: tuple(dict.fromkeys(a for s in statements if s.level is level for a in s.areas))
        for level in Level
    }
    return {level: names for level, names in named.items() if names}


def _earthquake(document: Document) -> Earthquake | None:
    latitude, longitude = read_position(document.parameter("EventLatLon")) or (None, None)
    depth = _NUMBER.match(document.parameter("EventDepth"))
    size = _NUMBER.match(document.parameter("EventPreliminaryMagnitude", "EventMagnitude"))
    quake = Earthquake(
        origin_time=read_time(document.parameter("EventOriginTime")),
        latitude=latitude,
        longitude=longitude,
        depth_km=round(float(depth[1]) * (1.609 if depth[2] else 1), 1) if depth else None,
        magnitude=float(size[1]) if size and float(size[1]) <= 10 else None,
        location=document.parameter("EventLocationName")[:200] or None,
        magnitude_type=document.parameter("EventPreliminaryMagnitudeType")[:10] or None,
    )
    return None if quake == Earthquake() else quake


def _title(document: Document, mode: Mode) -> str:
    """Choose the title. Beside a live alert, it is never the headline of a cancelled coast."""
    title = next((info.headline or info.event for info in gravest_first(document)), "")
    title = " ".join(tidy(title[:1000]).split()) or "TSUNAMI MESSAGE"
    marks = [mode.upper()] * (mode is not Mode.REAL) + ["CANCELLED"] * (document.kind == "cancel")
    title = " - ".join([*marks, title])
    return title if len(title) <= MAX_TITLE else title[: MAX_TITLE - 3].rsplit(" ", 1)[0] + "..."


def _salvaged(xml: str, heading: Heading | None, error: InputError) -> Bulletin:
    """Return the words of broken XML without its tags, so that it can still be sent."""
    status = re.search(r"(?i)<(?:\w+:)?status>\s*+(\w+)", xml)
    mode = _MODES.get(status[1].lower(), Mode.REAL) if status else Mode.REAL
    sent = re.search(r"<(?:\w+:)?sent>([^<]{1,50})<", xml)
    xml = re.split(r"<(?:\w+:)?Signature\b", xml)[0].replace("<![CDATA[", "").replace("]]>", "")
    xml = re.sub(r"<(?:\w+:)?(\w+)(?: [^<>]*+)?>(?=[^<\s])", r"\n\1 - ", xml)
    rows = (row.strip() for row in html.unescape(re.sub(r"<[/?\w][^<>]*+>", "\n", xml)).split("\n"))
    title = " - ".join([mode.upper()] * (mode is not Mode.REAL) + ["DAMAGED CAP MESSAGE"])
    text = tidy("\n".join(filter(None, (title, MARKS.get(mode), *rows)))) + "\n"
    return Bulletin(
        text,
        to_ascii(text),
        title,
        mode,
        issued_at=read_time(sent[1]) if sent else None,
        heading=heading,
        unsure=True,
        doubt=shortened(str(error)),
        replacements=replacements(text),
        warnings=(f"{error}. Its words are sent without their tags",),
        cap=Cap(names_tsunami=bool(_TSUNAMI.search(text))),
    )
