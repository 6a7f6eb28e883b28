"""Read as much of the config as can be used, so that one broken part stops no other.

A broken section is replaced by its last good version. Failing that, the smallest part that stands
by itself is left out: a server, a mailbox or a whole section. A key that guards something is never
left out alone, since its default might let more through.
"""

import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from relayd.channels.registry import SPECS, load_installed
from relayd.config import last_good
from relayd.config.last_good import LastGood, Table
from relayd.config.load import Location, explain, load_config, place_of
from relayd.config.locate import (
    find_config,
    has_sections,
    read_toml,
    state_dir_change,
    state_dir_of,
)
from relayd.config.settings import Config, config_class
from relayd.errors import InputError

MOST_FAULTS = 50  # past this it is not the right file
_KEYS_STAND_ALONE = ("alarms", "monitoring", "centre")
_NAMED_KEY = re.compile(r"([a-z_0-9]+(?:\.[a-z_0-9]+|\[\d+\])*): ")


@dataclass(frozen=True)
class Fault:
    """A part that does not work."""

    cause: str
    instead: str  # what relayd does about it

    def __str__(self) -> str:
        return f"{self.cause}. {self.instead} until that is mended and reloaded"


@dataclass
class Usable:
    path: Path
    config: Config
    table: Table  # what is worth keeping as the last good config
    faults: dict[str, Fault] = field(default_factory=dict)  # by place
    left_out: dict[Location, str] = field(default_factory=dict)  # the parts that are off, and why


@dataclass(frozen=True)
class _Error:
    location: Location
    text: str
    unknown_key: bool = False


def load_usable(named: Path | None) -> Usable:
    """Raises InputError only where nothing at all can be used."""
    path = find_config(named)
    state_dir = state_dir_of(path)
    old = last_good.read(state_dir)
    try:
        table = read_toml(path)
        if old and not has_sections(table):
            raise InputError(f"{path} has no section, as if it were cut off")
        usable = _usable(path, state_dir, table, old, {})
        if change := state_dir_change(path, state_dir):
            usable.faults["state_dir"] = Fault(change, "relayd keeps a new journal")
        if old and not _has_channel(usable):
            raise InputError(f"{path} has no channel, as if it were cut off")
        return usable
    except InputError as error:
        if old is None:
            raise
        fault = Fault(str(error), f"The last good config, of {old.saved}, is used")
        return _usable(path, state_dir, deepcopy(old.table), old, {"file": fault})


def _has_channel(usable: Usable) -> bool:
    """One for bulletins, whether it works or not."""
    broken = {part[0] for part in usable.left_out}
    return any(
        name in usable.config.channels or spec.key in broken
        for name, spec in SPECS.items()
        if not spec.alarms_only
    )


def _usable(
    path: Path, state_dir: Path, table: Table, old: LastGood | None, faults: dict[str, Fault]
) -> Usable:
    table["state_dir"] = str(state_dir)
    unloaded = _load_channels(table)
    if old and not faults:
        faults = _restore_sections(path, table, old)
    faults |= unloaded

    left_out: dict[Location, str] = {}
    touched: set[int | str] = set()
    for _ in range(MOST_FAULTS):
        config, found = _validate(path, table, partial="relay" in touched)
        if config:
            kept = {key: value for key, value in old.table.items() if key in touched} if old else {}
            return Usable(path, config, table | kept, faults, left_out)
        fault = found[0]
        if not (part := _part_to_leave_out(fault, table)):
            break
        touched.add(part[0])
        del _at(table, part[:-1])[part[-1]]
        # What follows a deleted item moves up, so the same place may come again.
        is_stray, shifted = fault.unknown_key and part == fault.location, place_of(part)
        while part in left_out and isinstance(part[-1], int):
            part = (*part[:-1], part[-1] + 1)
        fault = replace(fault, text=fault.text.replace(shifted, place_of(part), 1))
        if not is_stray:
            left_out[part] = fault.text
        if len(part) > 1 or not any(each[0] == part[0] and each != part for each in left_out):
            place = place_of(part)
            faults[place] = Fault(fault.text, f"relayd goes on without {place}")
    return Usable(path, load_config(path), {})  # raises, and names every fault


def _load_channels(table: Table) -> dict[str, Fault]:
    """Those of other packages. The section of one that cannot be loaded is taken out."""
    faults = {}
    for key in sorted(table.keys() - Config.model_fields.keys()):
        try:
            load_installed([key])
        except InputError as error:
            faults[key] = Fault(str(error), f"relayd goes on without {key}")
            del table[key]
    return faults


def _restore_sections(path: Path, table: Table, old: LastGood) -> dict[str, Fault]:
    restored = {}
    for fault in _validate(path, table)[1][:MOST_FAULTS]:
        key = name = str(fault.location[0]) if fault.location else ""
        if fault.unknown_key and len(fault.location) == 1:  # [emial], say
            name = (get_close_matches(key, old.table.keys() - table.keys()) or [""])[0]
        if name not in old.table or name in restored or key not in table:
            continue
        trial = {each: value for each, value in table.items() if each != key}
        trial[name] = last_good.with_secrets(old.table[name], table[key])
        if all(each.location[:1] != (name,) for each in _validate(path, trial)[1]):
            del table[key]
            table[name] = trial[name]
            what = f"[{name}] section" if isinstance(table[name], dict) else f"value of {name}"
            restored[name] = Fault(fault.text, f"The last good {what}, of {old.saved}, is used")
    return restored


def _validate(
    path: Path, table: Table, partial: bool = False
) -> tuple[Config | None, list[_Error]]:
    lost = [
        _Error(each, f"{place_of(each)}: the last good config keeps no secret")
        for each in _lost_secrets(table, ())
    ]
    model = config_class()
    try:
        config = model.model_validate(table, context={"folder": path.parent, "partial": partial})
    except ValidationError as error:
        errors = error.errors()[:MOST_FAULTS]
        return None, lost + [
            _Error(
                _with_named_key(each["loc"], each["msg"], table),
                explain(each, model, errors),
                each["type"] == "extra_forbidden",
            )
            for each in errors
        ]
    return None if lost else config, lost


def _lost_secrets(value: Any, location: Location) -> Iterator[Location]:
    if value is None:
        yield location
    elif isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _lost_secrets(each, (*location, key))


def _with_named_key(location: Location, message: str, table: Table) -> Location:
    """A check of a whole section starts its message with the key that is at fault."""
    named = _NAMED_KEY.match(message.removeprefix("Value error, "))
    steps = re.findall(r"\w+", named[1]) if named else []
    longer = (*location, *(int(step) - 1 if step.isdigit() else step for step in steps))
    return longer if _at(table, longer) is not None else location


def _part_to_leave_out(fault: _Error, table: Table) -> Location:
    location = fault.location
    while location and not _exists(table, location):
        location = location[:-1]
    if len(location) < 2:
        return location
    if fault.unknown_key and any(spec.key == location[0] for spec in SPECS.values()):
        return location
    # Without one of its rules, the relay would pass a bulletin over for good.
    if len(location) > 2 and isinstance(location[2], int) and location[1] != "rules":
        return location[:3]
    stands_alone = location[0] in _KEYS_STAND_ALONE or location[:2] == ("web", "links")
    return location[:2] if stands_alone else location[:1]


def _exists(table: Table, location: Location) -> bool:
    parent = _at(table, location[:-1])
    keys = range(len(parent)) if isinstance(parent, list) else parent
    return isinstance(parent, dict | list) and location[-1] in keys


def _at(table: Any, location: Location) -> Any:
    try:
        for step in location:
            table = table[step]
    except (LookupError, TypeError):
        return None
    return table
