"""The `[tests]` section: schedules of communication tests. All times are UTC."""

import calendar
import datetime
import re
from typing import Annotated, Any

from pydantic import Field, field_validator

from relayd.config.section import ConfigPath, Line, Section

MAX_ATTACHMENTS = 10
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTH_NAMES = tuple(name.lower() for name in calendar.month_name[1:])
_ORDINALS = {"first": "1st", "second": "2nd", "third": "3rd", "fourth": "4th", "last": "last"}

Groups = Annotated[tuple[Line, ...], Field(max_length=500)]
Channels = Annotated[tuple[Line, ...], Field(max_length=10)]


class ScheduleSettings(Section):
    day: str = Field(
        description='The day of the test. For a monthly test, write a day such as "1st tue" or '
        '"last fri", a date from 1 to 28, or "last". For a weekly test, write a weekday. You can '
        'also write "daily".'
    )
    time: datetime.time = Field(description='The time of day in UTC, such as "10:00".')
    months: tuple[str, ...] = Field(
        (),
        max_length=12,
        description='The test is sent only in these months, such as ["jan", "jul"].',
    )
    groups: Groups = Field(
        (), description="The test goes only to these groups, countries or institutions."
    )
    channels: Channels = Field((), description="The test goes only by these channels.")
    announce: bool = Field(
        False, description="If true, relayd emails an announcement one week before the test."
    )
    attachments: tuple[ConfigPath, ...] = Field(
        (),
        max_length=MAX_ATTACHMENTS,
        description="The files that are attached to the announcement.",
    )

    @field_validator("day", mode="before")
    @classmethod
    def _plain_day(cls, day: Any) -> str:
        """Put a day into one form. Weekdays go by name, as schedulers number them differently."""
        match str(day).lower().removeprefix("every ").split():
            case ["daily" | "day"]:
                return "daily"
            case ["last"]:
                return "last"
            case [date] if re.fullmatch(r"0?[1-9]|1[0-9]|2[0-8]", date):
                return date.lstrip("0")
            case [name] if weekday := _short(name, WEEKDAYS):
                return weekday
            case [nth, name] if weekday := _short(name, WEEKDAYS):
                if (nth := _ORDINALS.get(nth, nth)) in _ORDINALS.values():
                    return f"{nth} {weekday}"
        raise ValueError(
            'write it as "1st tue", "last fri", "mon", "daily", a date from 1 to 28, '
            'or "last" for the end of the month'
        )

    @field_validator("time", mode="before")
    @classmethod
    def _utc_time(cls, time: Any) -> datetime.time:
        form = r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))? ?(?:Z|UTC)?"
        if not (found := re.fullmatch(form, str(time).strip().upper())):
            raise ValueError('write it in UTC, as "10:00"')
        return datetime.time(int(found[1]), int(found[2]), int(found[3] or 0))

    @field_validator("months")
    @classmethod
    def _plain_months(cls, months: tuple[str, ...]) -> tuple[str, ...]:
        short = tuple(_short(month.lower(), MONTH_NAMES) for month in months)
        if not all(short):
            raise ValueError('name them in English, as in ["jan", "jul"]')
        return short


class TestsSettings(Section):
    __test__ = False  # pytest would take the class for one of its own

    schedules: tuple[ScheduleSettings, ...] = Field(
        (), max_length=50, description="The communication tests that the daemon sends by itself."
    )


def _short(word: str, names: tuple[str, ...]) -> str:
    """Return the first three letters of the name that starts with `word`; empty if none does."""
    return word[:3] if len(word) >= 3 and any(name.startswith(word) for name in names) else ""
