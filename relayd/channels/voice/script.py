"""What a call says: the script's sentences, chosen and filled in for one recipient. Pure.

Levels and their states come from the event model. Nothing here works one out.
"""

import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Mode, Status
from relayd.channels.base import Job, Message
from relayd.channels.language import phrases
from relayd.channels.voice.settings import Script, VoiceSettings, code_of
from relayd.events.model import gravity
from relayd.printable import one_line

MOST_PLACES = 5  # in one call; for any further ones it says that there is a message
MAX_NAME = 150

_FIELD = re.compile(r"\{([^{}]*)\}")
_ABOUT_A_PLACE = ("watch", "advisory", "unsure", "information", "ended", "cancelled", "retraction")
_FIELDS = {
    **dict.fromkeys(_ABOUT_A_PLACE, ("place",)),
    "wave": ("place", "hour", "minute", "zone"),
    "alarm": ("title",),
}


def usable(script: Script) -> tuple[dict[str, str], list[str]]:
    """Return the sentences to use, and why any of the centre's own is not among them."""
    standard, sentences, faults = Script().model_dump(), script.model_dump(), []
    for name, text in script.model_dump().items():
        known = ("centre", *_FIELDS.get(name, ()))
        twins = [each for each in _ABOUT_A_PLACE if getattr(script, each) == text and each != name]
        if unknown := re.search(
            r"\{[^{}]*\}|[{}]", re.sub(rf"\{{({'|'.join(known)})\}}", "", text)
        ):
            fault = f"{unknown[0]} is unknown here; it may use {{{'}, {'.join(known)}}}"
        elif not any(map(str.isalnum, _FIELD.sub("", text))) and name != "alarm":
            fault = "it has no words of its own; write a sentence"
        elif twins and name in _ABOUT_A_PLACE:
            fault = f"it is the same as {twins[0]}; give each its own words"
        else:
            continue
        faults.append(f"voice.script.{name}: {fault}. Until then the standard sentence is spoken")
        sentences[name] = standard[name]
    return sentences, faults


def in_language(
    sentences: dict[str, str], settings: VoiceSettings, language: str
) -> dict[str, str]:
    """Return the sentences for a national product: those that are shipped, under the centre's own.

    The centre's own are left out if its config says that they are in another language.
    """
    standard = Script().model_dump()
    is_stated = settings.language != VoiceSettings.model_fields["language"].default
    applies = not is_stated or code_of(settings.language) == language
    own = {name: text for name, text in sentences.items() if applies and text != standard[name]}
    return {**standard, **phrases(language, "voice"), **own}


@dataclass(frozen=True)
class Call:
    """What all the calls of one message are made from."""

    message: Message
    settings: VoiceSettings
    sentences: dict[str, str]
    centre: str

    @property
    def is_drill(self) -> bool:
        return self.message.bulletin.mode is not Mode.REAL

    @property
    def closing(self) -> int:
        """How many sentences at the end of a script tell nothing new."""
        return (1 if self.message.notice else 2) + self.is_drill

    def script(self, job: Job) -> list[str]:
        """Return the sentences that one telephone hears."""
        message, say = self.message, self.say
        mark = [say(message.bulletin.mode)] if self.is_drill else []
        if message.notice:
            body = [say("alarm", title=_spoken(message.bulletin.title).rstrip(".")), say("take")]
        else:
            # Of those who share the number, one without a level is no part of another's alert.
            named = [job, *(to for to in job.shared if to.level or to.assumed or not job.level)]
            told, rest = named[:MOST_PLACES], named[MOST_PLACES:]
            body = []
            for to in told:
                body += self._about(to)
                body += [say("standing")] if self._reads_as_all_clear(to) else []
            body += [say("unsure", place=_spoken(", ".join(map(_name, rest))))] if rest else []
            body += [say("read"), say("key")]
        return [*mark, say("caller"), *body, *mark]

    def say(self, name: str, **values: str) -> str:
        return sentence(self.sentences[name], self.centre, **values)

    def _about(self, job: Job) -> list[str]:
        """Say what holds for one recipient."""
        message = self.message
        # A roster names its countries in English, which a national product must not speak.
        place = _spoken((message.language and job.institution) or _name(job))
        alerts, names = message.alerts, []
        is_retraction = message.label == "RETRACTION"
        if message.bulletin.unsure or job.assumed:
            names = [] if message.bulletin.mode is Mode.TEST else ["unsure"]
        elif job.status is not Status.IN_EFFECT:
            names = [job.status.value]
        elif job.level:
            names = [job.level.value, *(["wave"] if job.arrival and gravity(job.level) else [])]
        elif alerts and alerts.status is not Status.IN_EFFECT and not alerts.places:
            names = [alerts.status.value]  # of an alert that named no coast
        elif not is_retraction and message.bulletin.mode is not Mode.TEST:
            names = ["unsure"]
        zone = self.settings.time_zone if message.time_zone == "UTC" else message.time_zone
        local = self.sentences.get("local_time", "local time")
        values = {"place": place, "zone": "UTC" if zone == "UTC" else local}
        if job.arrival:
            time = job.arrival.astimezone(ZoneInfo(zone))
            values |= {"hour": str(time.hour), "minute": f"{time.minute:02}"}
        names = ["retraction", *names] if is_retraction else names
        return [self.say(name, **values) for name in names]

    def _reads_as_all_clear(self, job: Job) -> bool:
        """Whether a recipient hears of no alert, while another earthquake or product has one."""
        standing = self.message.alerts.standing if self.message.alerts else ()
        key = job.country and country_key(job.country)
        has_alert = job.assumed or gravity(job.level, job.status)
        return not has_alert and any(not key or each in ("", key) for each in standing)


def sentence(template: str, centre: str, **values: str) -> str:
    """Fill in one sentence. A value stays text, whatever braces it holds."""
    values["centre"] = _spoken(centre)
    return _FIELD.sub(lambda field: values[field[1]], template)


def _name(job: Job) -> str:
    return job.recipient or job.country or job.institution


def _spoken(name: str) -> str:
    """Return a name as a voice should get it, which would spell out words in capitals."""
    name = one_line(re.sub(r"[][<>]", " ", name), MAX_NAME)  # these would be read as phonemes
    if name.isupper():
        return name.title() if len(name) > 4 or " " in name else name
    return re.sub(r"^ALARM\b", "Alarm", name)
