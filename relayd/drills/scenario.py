"""An exercise's master schedule: messages, each with its offset from T0."""

from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from relayd.bulletin.decode import decode
from relayd.bulletin.model import MAX_BYTES
from relayd.config.load import place_of
from relayd.config.locate import parse_toml
from relayd.config.section import Line, Section, resolve
from relayd.config.tests import Channels, Groups
from relayd.drills import retime
from relayd.errors import InputError
from relayd.files import read_file

MAX_MESSAGES = 200
MAX_CHARACTERS = 2_000_000  # of all messages together


class Message(Section):
    at: str = Field(description='How long after T0 it is sent, such as "15m".')
    file: Line | None = Field(None, description="The file that contains its text.")
    text: str = Field(min_length=1, max_length=MAX_BYTES, description="Its text, if no file.")
    groups: Groups = Field((), description="Its recipients, if not the whole exercise's.")
    channels: Channels = Field((), description="Its channels, if not the whole exercise's.")
    _warning: str = ""

    @property
    def warning(self) -> str:
        """What to look at in its file, if anything."""
        return self._warning

    @property
    def offset(self) -> timedelta:
        return retime.offset(self.at)

    @model_validator(mode="wrap")
    @classmethod
    def _read_file(cls, table: Any, check: Callable[[Any], Self], info: ValidationInfo) -> Self:
        if not isinstance(table, dict):
            return check(table)
        if table.get("file") is None:
            if table.keys() <= cls.model_fields.keys() - {"text"}:
                raise ValueError('give the message as file = "NAME" or as text = """..."""')
            return check(table)
        if "text" in table:
            raise ValueError("both file and text are set; keep one")
        if not info.context:  # it came over the API, which must not read the daemon's disk
            raise ValueError("put the text in place of `file`, or use `relayd exercise start`")
        path = resolve(Path(str(table["file"]).strip().replace("\\", "/")), info)
        text, guess = _read(path)
        if not text.strip():
            raise ValueError(f"{path} is empty; check that it was saved with its text")
        message = check(table | {"file": None, "text": text})
        if guess:
            message._warning = f"{path} is not UTF-8 and was read as {guess}; check its accents"
        return message

    @field_validator("at", mode="before")
    @classmethod
    def _is_offset(cls, at: Any) -> str:
        retime.offset(str(at))
        return str(at)


class Scenario(Section):
    name: Line = Field("Exercise", description="What status and the console call it.")
    groups: Groups = Field((), description="Only to these groups, countries or institutions.")
    channels: Channels = Field((), description="Only on these channels.")
    messages: tuple[Message, ...] = Field(
        min_length=1, max_length=MAX_MESSAGES, description="What is sent, and when."
    )

    @field_validator("messages")
    @classmethod
    def _fit_the_journal(cls, messages: tuple[Message, ...]) -> tuple[Message, ...]:
        if sum(len(each.text) for each in messages) > MAX_CHARACTERS:
            raise ValueError("together they are over 2 MB; split the exercise")
        return messages

    def old_t0s(self, now: datetime) -> list[datetime | None]:
        """For each message, the T0 that its spelled-out times were written for."""
        written = []
        for number, message in enumerate(self.messages, 1):
            try:
                written.append(retime.as_written(message.text, now))
            except (ValueError, InputError) as error:
                raise InputError(f"messages[{number}]: {error}") from None
        pairs = list(zip(self.messages, written, strict=True))
        in_order = sorted(pairs, key=lambda pair: pair[0].offset)
        origins = [origin for _, (origin, _) in in_order if origin]
        t0s = []
        for message, (origin, issued) in pairs:
            # The first origin time of its own day, so that a revised one or an aftershock
            # keeps its distance, while texts from different exercises can be mixed.
            own = origin or (issued and issued - message.offset)
            near = (each for each in origins if not own or abs(each - own) < timedelta(days=1))
            t0s.append(next(near, own))
        return t0s


def from_toml(text: str) -> Scenario:
    """A master schedule that was pasted or uploaded, with its texts inline."""
    try:
        return Scenario.model_validate(parse_toml(text))
    except ValidationError as error:
        faults = error.errors()[:20]
        lines = (f"{place_of(e['loc'])}: {e['msg'].removeprefix('Value error, ')}" for e in faults)
        raise InputError("\n".join(lines)) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"the master schedule is not valid TOML: {error}") from None


def _read(path: Path) -> tuple[str, str]:
    """Return a file's text, and its code page if that was guessed."""
    try:
        return decode(read_file(path, MAX_BYTES))
    except InputError as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None
