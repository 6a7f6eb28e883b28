"""The text of an SMS: the standard line, or the centre's template. Pure.

Levels and their states come from the event model. Nothing here works one out.
"""

import re
import string
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from difflib import get_close_matches
from typing import Self
from zoneinfo import ZoneInfo

from anyascii import anyascii

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Mode, Status
from relayd.channels.base import Job, Message
from relayd.channels.language import mark_in, phrases, zone_name
from relayd.channels.sms.settings import SmsSettings, SmsWords
from relayd.events.model import Basis, gravity
from relayd.printable import one_line

MAX_CHARACTERS = 160
MIN_TITLE = 30  # the arrival and the link never leave less of the title
FIELDS = ("title", "level", "highest", "arrival", "country")

# GSM 03.38. A text with any other character travels as UCS-2.
_BASIC = frozenset(
    string.ascii_letters
    + string.digits
    + " \n@£$¥èéùìòÇØøÅåΔ_ΦΓΛΩΠΨΣΘΞÆæßÉ!\"#¤%&'()*+,-./:;<=>?¡ÄÖÑÜ§¿äöñüà"
)
_DOUBLE = frozenset("^{}\\[~]|€")
_TO_BASIC = str.maketrans("`^{}[]\\~|", "'-()()/-/")
_FIELD = re.compile(r"\{([^{}]*)\}")
_OPTIONAL = re.compile(r"\[([^\[\]]*)\]")
_ENGLISH = SmsWords()


@dataclass(frozen=True)
class Recipient:
    level: Level | None = None
    status: Status = Status.IN_EFFECT
    arrival: datetime | None = None
    country: str = ""
    link: str = ""
    assumed: bool = False  # it may be under an alert

    @classmethod
    def all_of(cls, job: Job) -> list[Self]:
        """Return each recipient that has the job's number, the most threatened first."""
        return [
            cls(each.level, each.status, each.arrival, each.country, job.link, each.assumed)
            for each in (job, *job.shared)
        ]

    def state(self, words: SmsWords) -> str:
        return _state(self.level, self.status, words)

    def wave(self, time_zone: str) -> str:
        """The arrival, for as long as the alert is in effect."""
        if self.arrival and gravity(self.level, self.status):
            time = self.arrival.astimezone(ZoneInfo(time_zone))
            return f"{time:%H:%M} {zone_name(time)}"
        return ""


@dataclass(frozen=True)
class ShortMessage:
    """What all recipients' texts are made from."""

    title: str
    marks: tuple[str, ...]  # of a drill, then of a correction
    level: Level | None
    status: Status
    unsure: bool
    settings: SmsSettings | None  # if its template applies
    standing: tuple[str, ...] = ()  # as in `Alerts`
    late: bool = False
    may_stand: tuple[str, ...] = ()
    assumed: bool = False  # the highest level is in effect, but not known
    untitled: str = "TSUNAMI MESSAGE"
    # These differ only for a national product.
    language: str = ""
    time_zone: str = "UTC"
    words: SmsWords = _ENGLISH  # of the standard line
    max_parts: int = 1

    @classmethod
    def of(cls, message: Message, settings: SmsSettings) -> Self:
        bulletin, alerts = message.bulletin, message.alerts
        drill = "" if bulletin.mode is Mode.REAL else bulletin.mode.upper()
        marks = tuple(filter(None, (drill, message.label)))
        title = one_line(bulletin.title)
        for mark in marks:
            title = title.removeprefix(f"{mark}: ")
        own_words = phrases(message.language, "sms")
        other = bulletin.cap and bulletin.cap.other_hazard
        untitled = "MESSAGE ABOUT ANOTHER HAZARD" if other else own_words["untitled"]
        if bulletin.unsure or (alerts and alerts.reading):
            # The title may hold the very word that is in doubt.
            title = (
                f"{untitled} {own_words['number']} {bulletin.number:03}" if bulletin.number else ""
            )
        # A template's own words may not be true of a message that only withdraws another.
        is_plain = message.notice or message.label == "RETRACTION" or other
        templated = settings.template and not (is_plain or template_fault(settings))
        level, status = (alerts.level, alerts.status) if alerts else (None, Status.IN_EFFECT)
        own, standing = settings if templated else None, alerts.standing if alerts else ()
        assumed = bool(alerts and alerts.basis is Basis.ASSUMED and status is Status.IN_EFFECT)
        rest = message.late, alerts.may_stand if alerts else (), assumed, untitled
        short = cls(title, marks, level, status, bulletin.unsure, own, standing, *rest)
        if not (language := message.language):
            return short
        shipped = {**phrases(language, "marks"), **own_words}
        words = {key: shipped[key] for key in SmsWords.model_fields if key in shipped}
        said = SmsWords(**words | settings.words.model_dump(exclude_defaults=True))
        short = replace(short, settings=own and own.model_copy(update={"words": said}), words=said)
        zone, max_parts = message.time_zone, settings.max_parts
        return replace(short, language=language, time_zone=zone, max_parts=max_parts)

    def text(self, *readers: Recipient) -> str:
        """Return the text for one number. Its `readers` come with the most threatened first."""
        to, marks = _together(readers), list(self.marks)
        calm = [each for each in readers if not gravity(each.level, each.status)]
        keys = {each.country and country_key(each.country) for each in calm}
        # "Ended" is true of this earthquake, but reads as an all-clear.
        stands = {each for each in self.standing for key in keys if not key or each in ("", key)}
        unsure = self.unsure or to.assumed or bool(stands) or (self.assumed and bool(calm))
        said = phrases(self.language, "marks")
        if self.late and not unsure and (now := self._now(to)):
            marks.insert(sum(mark.lower() in list(Mode) for mark in marks), f"{said['now']} {now}")
        if stands:
            marks.append(said["may_stand" if stands.issubset(self.may_stand) else "stands"])
        short = replace(self, marks=tuple(marks), unsure=unsure)
        return short.templated(to) or short._standard(to)

    def _now(self, to: Recipient) -> str:
        """Word what is in effect for a late copy. Another's level must not pass for its own."""
        highest, label = _state(self.level, self.status, self.words), phrases(self.language, "sms")
        return to.state(self.words) or (highest and f"{label['highest'].upper()} {highest}")

    def _standard(self, to: Recipient, latin: bool = False) -> str:
        """One SMS; a national product may take more, to keep its accents. Only the title is cut."""
        words, said = self.words, phrases(self.language, "sms")
        spelled = one_line if self.language and not latin else to_gsm
        head = f"{spelled(self._head(words))} ".lstrip()
        title = spelled(self.title).strip(". ") or spelled(self.untitled)
        highest, own = _state(self.level, self.status, words), to.state(words)
        yours = own and f". {said['yours']}: {own}"
        ending = (highest and f". {said['highest']}: {highest}") + yours
        wave = (time := to.wave(self.time_zone)) and f". {said['wave']} {time}"
        if self.unsure:
            ending = yours = f". {words.unsure}"
            wave = ""
        elif not ending and self.status is not Status.IN_EFFECT:
            ending = f". {getattr(words, self.status)}"
        ending, yours, wave, confirm = map(spelled, (ending, yours, wave, words.confirm))
        most = _room(head + title + ending + wave + confirm, self.max_parts)
        if self.language and not latin and len(head + title[:MIN_TITLE] + ending + wave) > most:
            return self._standard(to, latin=True)  # its own letters leave too little room

        def fits(ending: str, title: str = title[:MIN_TITLE]) -> bool:
            return len(head + title + ending) <= most

        wave = wave if fits(ending + wave) else ""
        # To make room for the link, a level that would be said twice is said once.
        brief = (yours if own and own == highest else ending) + wave
        ending += wave
        if to.link:
            link = f". {confirm} {to.link}"
            choices = (ending + link, brief + link, f"{brief}. {to.link}")
            whole = (each for each in choices if fits(each, title))
            ending = next(whole, choices[-1] if fits(choices[-1]) else ending)
        room = max(most - len(head + ending), MIN_TITLE if self.language else 0)
        if len(title) <= room:
            return head + title + ending
        return head + _shortened(title, room) + ending.removeprefix(".")

    def templated(self, to: Recipient) -> str:
        """Empty if the template cannot say what has to be said, or not within its parts."""
        if not (settings := self.settings):
            return ""
        words = settings.words
        values = {
            "level": to.state(words),
            "highest": _state(self.level, self.status, words),
            "arrival": to.wave(self.time_zone),
            "country": one_line(to.country),
            "title": self.title or self.untitled,
        }
        if self.unsure:
            template = "{title}. " + re.sub(r"[][{}]", "", words.unsure)
        else:
            template = _OPTIONAL.sub(
                lambda part: part[1] if _is_whole(part[1], values) else "", settings.template
            )
            if not (_is_whole(template, values) and _says_a_level(template)):
                return ""
        title = values["title"]
        rooms = [room for room in (120, 80, 50, MIN_TITLE) if room < len(title)]
        titles = [title, *(_shortened(title, room) for room in rooms)]
        for link in dict.fromkeys((to.link and f" {words.confirm} {to.link}", "")):
            for title in titles:
                body = _fill(template, {**values, "title": title})
                text = self._head(words) + body + link
                if parts(text) <= settings.max_parts:
                    return text
        return ""

    def _head(self, words: SmsWords) -> str:
        """A locked phone shows only the first words. A translation only ever joins a mark."""
        both = ((mark, getattr(words, mark.lower(), mark)) for mark in self.marks)
        if self.language:  # only a drill's mark keeps its English word
            both = (
                (mark if mark.lower() in list(Mode) else word, word)
                for mark in self.marks
                for word in [getattr(words, mark.lower(), mark_in(self.language, mark))]
            )
        return "".join(f"{'/'.join(dict.fromkeys(pair))}: " for pair in both)


def _together(readers: Sequence[Recipient]) -> Recipient:
    """Return the readers of one number as one: the highest level, and the earliest wave."""
    waves = [each.arrival for each in readers if each.arrival and gravity(each.level, each.status)]
    assumed = any(each.assumed for each in readers)
    return replace(readers[0], arrival=min(waves, default=None), assumed=assumed)


def template_fault(settings: SmsSettings) -> str:
    """Why the template cannot be used, with the cure; empty if it can."""
    template = settings.template
    for name in _FIELD.findall(template):
        if name not in FIELDS:
            near = get_close_matches(name.strip().lower(), FIELDS, 1) or FIELDS
            return f"{{{name}}} is unknown; write " + " or ".join(f"{{{each}}}" for each in near)
    if stray := re.search(r"[][{}]", _FIELD.sub("", _OPTIONAL.sub(r"\1", template))):
        return f"one {stray[0]} has no partner; write fields as {{level}}, optional parts as [...]"
    if not _says_a_level(template):
        return "it would read the same when an alert has ended; put {level} or {highest} in it"
    said = [getattr(settings.words, name).casefold() for name in (*Level, "ended", "cancelled")]
    if len(set(said)) < len(said):
        return "two levels or states have the same word in [sms.words]; give each its own"
    return ""


def is_gsm(text: str) -> bool:
    return set(text) <= _BASIC | _DOUBLE


def parts(text: str) -> int:
    """How many SMS it takes. Those of a longer text each lose room to a header."""
    if is_gsm(text):
        size, alone, joined = len(text) + sum(each in _DOUBLE for each in text), 160, 153
    else:
        size, alone, joined = len(text.encode("utf-16-le", "replace")) // 2, 70, 67
    return 1 if size <= alone else -(-size // joined)


def _room(text: str, count: int) -> int:
    """Return how many characters of this kind fit in `count` SMS."""
    alone, joined = (MAX_CHARACTERS, 153) if set(text) <= _BASIC else (70, 67)
    return alone if count == 1 else joined * count


def to_gsm(text: str) -> str:
    return one_line(anyascii(text).translate(_TO_BASIC))


def _state(level: Level | None, status: Status, words: SmsWords) -> str:
    """The state is always said with the level, so that an end is not taken for a new alert."""
    if level is None:
        return ""
    word: str = getattr(words, level)
    return word if status is Status.IN_EFFECT else f"{word} {getattr(words, status)}"


def _says_a_level(template: str) -> bool:
    return "{level}" in template or "{highest}" in template


def _is_whole(template: str, values: dict[str, str]) -> bool:
    return all(values[name] for name in _FIELD.findall(template))


def _fill(template: str, values: dict[str, str]) -> str:
    return one_line(_FIELD.sub(lambda name: values[name[1]], template))


def _shortened(title: str, room: int) -> str:
    cut = title[: room - 3]
    return f"{cut.rpartition(' ')[0] if ' ' in cut[-20:] else cut}..."
