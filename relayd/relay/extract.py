"""Finds a bulletin inside a mail's text, by the bulletin's own opening and closing lines. Pure.

Banners and footers come in every language, so they are known by lying outside those lines. Where
a bound is not found, or what lies outside may belong to the bulletin, more is kept.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from relayd.bulletin.countries import is_country
from relayd.bulletin.heading import unify_line_ends, unwrap
from relayd.bulletin.mode import title_mark, whole_mark
from relayd.bulletin.model import Bulletin, Mode
from relayd.bulletin.text import to_ascii

MAX_LINES = 10_000  # a longer text is passed on whole
MAX_BULLETINS = 100

# All but the first two are matched against a line in ASCII capitals.
_QUOTE = re.compile(r"(?:> ?)+")
_LINK = re.compile(r"\S@\S|://|\bwww\.", re.IGNORECASE)
_SUBJECT = re.compile(r"TS[OU][UY]?NAM|MAREMOT")
_NUMBERED = re.compile(r"(?:[A-Z]+[ .#]+){2}\d{1,4}\b(?![:/]|\.\d)")
_TIME = re.compile(
    r"\b\d{1,2}[:.H]?\d\d(?::\d\d)? ?(?:Z|UTC|GMT|TU|[AP]M)\b|\d\d:\d\d\b.{,30}\b\d{4}"
)
_FIELD = re.compile(r"\*?[A-Z][A-Z -]{0,19}:\*?(?: |$)")
_END = re.compile(
    r"NNNN|\$\$|\W*(?:END OF|FIN D[UE]L?|FINE(?: DEL)?|FIM D[AO]|TELOS) (?:[A-Z]+ ){0,4}"
    r"(?:MESSAGE|BULLETIN|STATEMENT|MESSAGGIO|MENSAJE|MENSAGEM|MINYMATOS)"
    r"(?: [A-Z]+\.?)? ?\d{0,4}\W*"
)
_RULE = re.compile(r"--|[-_=*]{5,}.{0,80}")
# A match keeps text that lies outside the bounds. No match proves nothing.
_NEWS = re.compile(
    r"\b(?:WAVES?\b|CORRECT(?:ION|ED)|CORREZ|CORREC+[IA]|RECTIF|RETTIF|AMEND|CANCEL|AN+UL|REVOC"
    r"|IPTAL|AKYR|DIORTH|DUZELT|DISREGARD|EVACU|EKKENO|TAHLIYE|MAGNITUD|EARTHQUAKE|SEISME|DEPREM"
    r"|TERREMOT|HIGH(?:ER)? GROUND|BEACH(?:ES)\b|THE COAST\b(?! GUARD)|APPLIES TO"
    r"|EXERCISE(?! (?:\w+ )?(?:CAUTION|CARE))|EXERCIC|EJERCIC|ESERCITAZ|ASKIS|TATBIKAT|SIMULACR"
    r"|DRILL\b|TEST\b|(?:ALERTE?A?|ALLERTA|AVISO) (?:\w+ )?(?:TSUNAMI|MAREMOTO)"
    r"|TSUNAMI (?:WATCH|WARNING|ADVISORY|ALERT|THREAT)(?!S? (?:CENT|SYS|PROV|FOCAL|SERV|AND MIT)))"
)
_ABOUT_MAIL = re.compile(
    r"MAIL|COURRIEL|CORREO|POSTA\b|CONFIDEN|DISCLAIMER|UNSUBSCRIBE|VIRUS|PHISHING|SENDER|\bFYI\b"
    r"|INTENDED (?:RECIPIENT|ONLY|SOLELY)|\bE[XS]TERN|OUTSIDE (?:OF )?\w+ ORGANI|FORWARDED"
)


@dataclass(frozen=True)
class _Line:
    text: str
    plain: str  # in ASCII capitals, with single spaces, and without quotation marks

    @classmethod
    def of(cls, text: str) -> "_Line":
        return cls(text, " ".join(to_ascii(text[:2000]).upper().lstrip("> ").split()))

    @property
    def is_heading(self) -> bool:
        return unwrap(self.plain)[0] is not None

    @property
    def is_end(self) -> bool:
        return bool(_END.fullmatch(self.plain)) and not self.text.lstrip()[:1].islower()

    @property
    def in_capitals(self) -> bool:
        """Whether it is in capitals, or is a line of figures."""
        figures = not any(map(str.isalpha, self.text)) and any(map(str.isdigit, self.text))
        return self.text.isupper() or figures


def has_sign(bulletin: Bulletin) -> bool:
    """Return whether anything that relayd understood marks the text as a bulletin."""
    facts = (bulletin.level, bulletin.number, bulletin.earthquake, bulletin.statements)
    return is_whole(bulletin) or any(facts) or bulletin.mode is not Mode.REAL


def is_whole(bulletin: Bulletin) -> bool:
    """Return whether a text has what a bulletin has and a covering note has not."""
    places = any(bulletin.areas.values()) or bulletin.forecast_points
    return bool(bulletin.heading or bulletin.issued_at or places)


def has_news(text: str) -> bool:
    """Return whether a text has a word about the danger, a correction or a drill."""
    return bool(_NEWS.search(" ".join(to_ascii(text).upper().split())))


def bulletins(text: str) -> list[str]:
    """Return each bulletin without what surrounds it; the whole text if none is found."""
    rows = unify_line_ends(text).split("\n")
    if len(rows) > MAX_LINES:
        return [text]
    lines, found = [_Line.of(row) for row in rows], list[str]()
    while (start := _opening(lines)) is not None:
        following = _next_bulletin(lines, start) if len(found) < MAX_BULLETINS else len(lines)
        found.append(_trimmed(lines[:following], start))
        lines = lines[following:]
    return found or [text]


def _opening(lines: Sequence[_Line]) -> int | None:
    """Return the index of the first WMO heading or title."""
    for index, line in enumerate(lines):
        if line.is_heading or _is_title(lines, index):
            return index
    return None


def _is_title(lines: Sequence[_Line], index: int) -> bool:
    """Recognise a title: a short line about a tsunami, numbered or in capitals, above a time."""
    line = lines[index]
    if len(line.plain) > 100 or not _SUBJECT.search(line.plain):
        return False
    if _FIELD.match(line.plain) or _LINK.search(line.text) or _END.fullmatch(line.plain):
        return False
    if not (line.text.isupper() or _NUMBERED.search(line.plain)):
        return False
    below = [each for each in lines[index + 1 : index + 12] if each.plain][:5]
    if any(each.is_heading or "@" in each.plain for each in below[:3]):
        return False
    return any(_TIME.search(each.plain, 0, 200) for each in (line, *below))


def _next_bulletin(lines: Sequence[_Line], start: int) -> int:
    """Return where the next bulletin begins: at a heading after an end, or in a quoted mail."""
    end = None
    for index in range(start + 1, len(lines)):
        line = lines[index]
        if line.is_end:
            end = index + 1
        elif end and line.is_heading:
            return end
        elif _is_title(lines, index) and (end or index > start + 5):
            # A translation that follows is part of the message, and shares its drill marks.
            above = range(max(end or start + 1, index - 12), index)
            if quoted := [i for i in above if "@" in lines[i].plain and ":" in lines[i].plain]:
                return end or quoted[0]
    return len(lines)


def _trimmed(lines: Sequence[_Line], start: int) -> str:
    if quote := _QUOTE.match(lines[start].text):
        marks = re.compile(rf"\A(?:> ?){{1,{quote[0].count('>')}}}")
        lines = [_Line(marks.sub("", line.text), line.plain) for line in lines]
    numbered = start > 0 and lines[start].is_heading and lines[start - 1].plain.isdigit()
    above, body = _kept_above(lines[: start - numbered]), lines[start:]  # a GTS sequence number
    body = body[: _end(body)]
    # A heading must stay on the first line, where the rules and the GTS look for it.
    kept = [body[0], *above, *body[1:]] if body[0].is_heading else [*above, *body]
    return "\n".join(line.text for line in kept).strip("\n") + "\n"


def _kept_above(lines: Sequence[_Line]) -> list[_Line]:
    kept: list[_Line] = []
    for block in _blocks(lines):
        part = lines[block.start : block.stop]
        if any("@" in line.plain for line in part) and any(":" in line.plain for line in part):
            # A forwarded mail's header. Its subject repeats the title, unless it declares a drill.
            marked = [line for line in part if title_mark(line.plain.partition(":")[2].strip())]
            rest = [line for line in part if not _FIELD.match(line.plain)]
            kept += marked + (rest if has_news(" ".join(line.text for line in rest)) else [])
        elif _may_belong(part) or (kept and not _is_about_mail(part)):
            kept += lines[block.start : block.stop + 1 - _is_filled(lines, block.stop)]
    return kept


def _is_filled(lines: Sequence[_Line], index: int) -> bool:
    return index < len(lines) and bool(lines[index].plain)


def _end(lines: Sequence[_Line]) -> int:
    """Return how many lines to keep."""
    marks = [index + 1 for index, line in enumerate(lines) if line.is_end]
    sure = bool(marks)
    first = end = marks[-1] if sure else 1
    in_capitals = sum(line.text.isupper() for line in lines[:6]) >= 3
    signature = ruled = False
    for block in _blocks(lines[first:]):
        part = lines[first + block.start : first + block.stop]
        signature |= part[0].plain == "--"
        if _RULE.fullmatch(part[0].plain) and len(part) == 1 and not has_news(part[0].text):
            ruled = True
            continue
        if sure or signature:
            keep = _may_belong(part, places=not signature)
        else:
            # Without a closing line, only what is plainly about mail, and plainly apart, is cut.
            apart = ruled or in_capitals
            keep = _may_belong(part) or part[0].in_capitals or not (apart and _is_about_mail(part))
        if keep:
            # The provider goes on, perhaps with a translation, so the end is open again.
            end = first + block.stop
            sure = signature = ruled = False
    return end


def _blocks(lines: Sequence[_Line]) -> list[range]:
    """Split lines into paragraphs, also at a ruled line and between capitals and prose."""
    blocks: list[range] = []
    previous = None
    for index, line in enumerate(lines):
        style = (bool(_RULE.fullmatch(line.plain)), line.in_capitals) if line.plain else None
        if style and style == previous and not style[0]:
            blocks[-1] = range(blocks[-1].start, index + 1)
        elif style:
            blocks.append(range(index, index + 1))
        previous = style
    return blocks


def _may_belong(block: Sequence[_Line], places: bool = True) -> bool:
    """Return whether text outside the bounds may be the provider's word on the event."""
    text = " ".join(line.text for line in block)
    if has_news(text) or any(whole_mark(line.plain) for line in block):
        return True
    if _is_about_mail(block) or re.fullmatch(r"ZCZC[ \d]*", block[0].plain):
        return False
    if block[0].in_capitals or (places and _SUBJECT.search(to_ascii(text).upper())):
        return True
    names = re.findall(r"\b[^\W\d]{4,}", text[:2000]) if places else []
    return any(name[0].isupper() and is_country(name) for name in names)


def _is_about_mail(block: Sequence[_Line]) -> bool:
    return any(_LINK.search(line.text) or _ABOUT_MAIL.search(line.plain) for line in block)
