"""Load the config. A part with a fault is switched off, and the fault is returned as data."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from relayd.channels.registry import SPECS, load_installed
from relayd.config.last_good import LastGoodConfig, Table, read_config
from relayd.config.locate import (
    encoding_warnings,
    find_config,
    has_sections,
    read_toml,
    state_dir_change,
    state_dir_of,
)
from relayd.config.section import ONE_LINE, BadKeyError, Location, Section, section_in
from relayd.config.settings import Config, config_class
from relayd.errors import InputError

S = TypeVar("S", bound=Section)

MOST_FAULTS = 100  # past this it is not the right file
_KEYS_STAND_ALONE = ("alarms", "monitoring", "centre")


@dataclass(frozen=True)
class Fault:
    """Something in the config or the roster that does not work."""

    cause: str  # one line for each mistake, with its place and its cure
    instead: str  # what relayd does about it
    off: Location = ()  # the part of the config that is off because of it
    fails_check: bool = True  # False if it may be meant, so that `check` only warns

    def __str__(self) -> str:
        cause = self.cause.replace("\n", "; ")
        return f"{cause}. {self.instead} until that is mended and reloaded"


@dataclass(frozen=True)
class LoadedConfig:
    """The parts of a config that work, and the faults of the others."""

    path: Path
    config: Config
    table: Table  # what to keep as the last good config
    faults: dict[str, Fault] = field(default_factory=dict)  # by place
    warnings: Sequence[str] = ()  # of a code page that was guessed

    def errors(self) -> list[str]:
        """Return a line for each mistake that `check` fails on."""
        if "file" in self.faults:  # the other faults are only those of its last good copy
            return [self.faults["file"].cause]
        causes = (each.cause for each in self.faults.values() if each.fails_check)
        return [f"{self.path}: {line}" for cause in causes for line in cause.splitlines()]


def load(named: Path | None) -> LoadedConfig:
    """Load the config, or else its last good copy. Raises InputError if neither can be used."""
    path = find_config(named)
    state_dir = state_dir_of(path)
    old = read_config(state_dir)
    try:
        table = read_toml(path)
        if old and not has_sections(table):
            raise InputError(f"{path} has no section, as if it were cut off")
        loaded = _working_parts(path, state_dir, table, old)
        loaded = replace(loaded, warnings=encoding_warnings(path))
        if old and not _has_channel(loaded):
            raise InputError(
                "\n".join([*loaded.errors(), f"{path} has no channel; is it cut off?"])
            )
    except InputError as error:
        if old is None:
            raise
        loaded = _working_parts(path, state_dir, old.table, None)
        fault = Fault(str(error), f"The last good config, of {old.saved}, is used")
        return replace(loaded, faults={"file": fault, **loaded.faults})
    if change := state_dir_change(path, state_dir):
        fault = Fault(change, "relayd keeps a new journal", fails_check=False)
        loaded.faults.setdefault("state_dir", fault)
    return loaded


def load_config(named: Path | None) -> Config:
    """Call `load` for a command that stops at a fault. Raises InputError, which names them all."""
    loaded = load(named)
    if errors := loaded.errors():
        raise InputError("\n".join(errors))
    return loaded.config


def load_toml(path: Path, model: type[S]) -> S:
    """Read a TOML file other than the config. Raises InputError, which names every fault."""
    try:
        return model.model_validate(read_toml(path), context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise _refusal(path, model, _errors_in(error)) from None


def _has_channel(loaded: LoadedConfig) -> bool:
    """Say whether the config has a channel for bulletins, even one that is off."""
    off = {each.off[0] for each in loaded.faults.values() if each.off}
    return any(
        name in loaded.config.channels or spec.key in off
        for name, spec in SPECS.items()
        if not spec.alarms_only
    )


def _working_parts(
    path: Path, state_dir: Path, written: Table, old: LastGoodConfig | None
) -> LoadedConfig:
    """Validate the table again and again, each time without the parts that had a fault."""
    # A part that is off is None here, so that the others keep their numbers.
    table = deepcopy(written) | {"state_dir": str(state_dir)}
    faults: dict[str, Fault] = {}
    changed: set[str] = set()  # the sections that have lost a part, or have been replaced

    def switch_off(part: Location, cause: str, is_stray: bool = False) -> None:
        place, off = place_of(part), part if _is_items(_at(table, part)) or not is_stray else ()
        _at(table, part[:-1])[part[-1]] = None
        if is_stray:
            del _at(table, part[:-1])[part[-1]]
        faults[place] = Fault(cause, f"relayd goes on without {place}", off)

    if not isinstance(written.get("state_dir", ""), str):
        cause = 'state_dir: should be text; put it in "double quotes"'
        faults["state_dir"] = Fault(cause, f"relayd uses {state_dir}")
    for gap in list(_gaps(table)):  # only a last good copy has any
        if _at(table, (part := _part_of(gap))[:-1]) is not None:
            switch_off(part, f"{place_of(gap)}: the last good config does not contain it")
            changed.add(str(part[0]))
    for key in sorted(table.keys() - Config.model_fields.keys())[:MOST_FAULTS]:
        try:
            load_installed([key])
        except InputError as error:
            switch_off((key,), str(error))

    model, rounds = config_class(), 0
    while not isinstance(result := _validate(path, table), Config):
        rounds += 1
        if not all(each["loc"] for each in result) or max(len(result), rounds) > MOST_FAULTS:
            raise _refusal(path, model, result)
        # One section at a time, because mending it may end the errors of others.
        key = str(result[0]["loc"][0])
        errors = [each for each in result if each["loc"][0] == key]
        parts: dict[Location, list[str]] = {}
        for each in errors:
            parts.setdefault(_part_at_fault(each, table), []).append(_explain(each, model, result))
        has_item = any(len(part) > 2 for part in parts)  # a server, a source or an endpoint
        if (
            old
            and key not in changed
            and not has_item
            and (name := _restore(key, path, table, old))
        ):
            what = f"[{name}] section" if isinstance(table[name], dict) else f"value of {name}"
            cause = "\n".join(line for lines in parts.values() for line in lines)
            faults[name] = Fault(cause, f"The last good {what}, of {old.saved}, is used")
            changed.add(name)
        elif (key,) in parts and key in changed and _all_items_off(table[key]):
            table[key] = None  # each item has its own fault, and there is no other
        else:
            strays = [each["loc"] for each in errors if _is_stray(each)]
            for part in sorted(parts, key=len, reverse=True):
                switch_off(part, "\n".join(parts[part]), part in strays)
        changed.add(key)
    good = {key: old.table[key] for key in old.table.keys() & changed} if old else {}
    return LoadedConfig(path, result, table | good, faults)


def _restore(key: str, path: Path, table: Table, old: LastGoodConfig) -> str | None:
    """Replace a section by its last good copy, if that works. Returns the section's right name."""
    name = key
    if key not in config_class().model_fields:  # [emial], say
        name = (get_close_matches(key, old.table.keys() - table.keys()) or [""])[0]
    if name not in old.table or key not in table or any(_gaps(old.table[name], (name,))):
        return None
    accounts = ("operators", "tokens") if name == "web" else ()
    if any(_at(table, (key, each)) != _at(old.table, (name, each)) for each in accounts):
        return None  # it would let in someone who has been removed since
    trial = _validate(path, table | {key: None} | {name: old.table[name]})
    if isinstance(trial, list) and any(each["loc"][:1] == (name,) for each in trial):
        return None
    del table[key]
    table[name] = deepcopy(old.table[name])
    return name


def _all_items_off(section: Any) -> bool:
    """Say whether a section has servers, sources or endpoints, and all of them are off."""
    items = [
        value
        for location, value in values_in(section)
        if location[:1] != ("rules",) and (location[2:] or (value is None and location[1:]))
    ]
    return bool(items) and all(each is None for each in items)


def _part_at_fault(error: ErrorDetails, table: Table) -> Location:
    """Return the part to switch off for this error."""
    part = error["loc"] if _is_stray(error) else _part_of(error["loc"])
    return part if _at(table, part) is not None else part[:1]


def _part_of(location: Location) -> Location:
    """Return the server, source, endpoint or section that a key belongs to."""
    if location[:2] == ("alarms", "escalation"):
        return location[:4]  # the person's other addresses still work
    # Without one of its rules, the relay would pass a bulletin over for good.
    if len(location) > 2 and isinstance(location[2], int) and location[1] != "rules":
        return location[:3]
    stands_alone = location and (
        location[0] in _KEYS_STAND_ALONE or location[:2] == ("web", "links")
    )
    return location[:2] if stands_alone else location[:1]


def _is_stray(error: ErrorDetails) -> bool:
    """Say whether this is an unknown key in a channel's section that the channel can do without.

    It cannot if the key may be meant for a server or an endpoint. A misspelt [[header]] is one of
    those, which the others can do without.
    """
    location = error["loc"]
    if error["type"] != "extra_forbidden" or len(location) != 2:
        return False
    inner = [
        key
        for path, (_, section) in _tables(config_class()).items()
        if path[1:] and path[0] == location[0]
        for key in (path[-1], *_keys(section))
    ]
    is_channel = any(spec.key == location[0] for spec in SPECS.values())
    is_meant = get_close_matches(str(location[1]).lower(), inner, cutoff=0.8)
    return is_channel and (_is_items(error["input"]) or not is_meant)


def _is_items(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(each, dict) for each in value)


def _validate(path: Path, table: Table) -> Config | list[ErrorDetails]:
    """Validate the parts that are on. The errors have the numbers that the file has."""
    context = {"folder": path.parent, "partial": any(_gaps(table.get("relay", {})))}
    try:
        return config_class().model_validate(_without_gaps(table), context=context)
    except ValidationError as error:
        return [{**each, "loc": _as_written(each["loc"], table)} for each in _errors_in(error)]


def _gaps(value: Any, location: Location = ()) -> Iterator[Location]:
    return (where for where, each in values_in(value, location) if each is None and where)


def values_in(value: Any, location: Location = ()) -> Iterator[tuple[Location, Any]]:
    """Yield each plain value of a table, with its location."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from values_in(each, (*location, key))
    else:
        yield location, value


def _without_gaps(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_gaps(each) for key, each in value.items() if each is not None}
    if isinstance(value, list):
        return [_without_gaps(each) for each in value if each is not None]
    return value


def _as_written(location: Location, table: Table) -> Location:
    """Renumber a location so that it counts the list items that are off."""
    items = _at(table, location[:2])
    if len(location) < 3 or not isinstance(items, list) or not isinstance(location[2], int):
        return location
    on = [number for number, each in enumerate(items) if each is not None]
    return (*location[:2], on[location[2]], *location[3:])


def _at(table: Any, location: Location) -> Any:
    try:
        for step in location:
            table = table[step]
    except (LookupError, TypeError):
        return None
    return table


def _errors_in(error: ValidationError) -> list[ErrorDetails]:
    """List pydantic's errors, each at the key that is at fault."""
    errors = error.errors()
    for each in errors:
        if isinstance(cause := each.get("ctx", {}).get("error"), BadKeyError):
            each["loc"] += cause.location
    # A list whose only item is faulty is also reported as too short, which would mislead.
    parents = {each["loc"][:n] for each in errors for n in range(len(each["loc"]))}
    return [each for each in errors if each["type"] != "too_short" or each["loc"] not in parents]


def _refusal(path: Path, model: type[Section], errors: list[ErrorDetails]) -> InputError:
    lines = [_explain(each, model, errors) for each in errors[:MOST_FAULTS]]
    if len(errors) > MOST_FAULTS:
        lines.append(f"{len(errors) - MOST_FAULTS:,} more faults; is it the right file?")
    return InputError("\n".join(f"{path}: {line}" for line in lines))


def place_of(location: Location) -> str:
    """Write a location as users see it, such as `email.servers[2].host`."""
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location)[1:]


def _explain(fault: ErrorDetails, model: type[Section], faults: list[ErrorDetails]) -> str:
    """Word one of pydantic's errors as a place and a cure."""
    place = place_of(fault["loc"])
    table = _names(fault["loc"])
    match fault["type"]:
        case "extra_forbidden":
            cure = _unknown_key(fault["loc"], model, faults)
        case "missing" if table in (tables := _tables(model)):
            cure = f"missing; add a {tables[table][0]} section"
        case "missing":
            cure = "missing; add this key"
        case "tuple_type" | "list_type" if isinstance(fault["input"], dict):
            cure = f"there may be several, so write [[{'.'.join(table)}]] with double brackets"
        case "tuple_type" | "list_type":
            cure = 'should be a list, such as ["one", "two"]'
        case "model_type":
            cure = f"should be a section; write [{'.'.join(table)}] above its keys"
        case "string_type" | "path_type":
            cure = 'should be text; put it in "double quotes"'
        case "int_parsing" | "float_parsing":
            cure = "should be a number alone, without a unit or quotes"
        case "literal_error" if isinstance(fault["input"], str) and fault["msg"][-1].isdigit():
            cure = f"should be {fault['ctx']['expected']}, without quotes"
        case "string_pattern_mismatch" if fault["ctx"]["pattern"] == ONE_LINE:
            cure = "contains a line break, tab or control character; keep it to one plain line"
        case _:
            cure = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return f"{place}: {cure}" if place else cure


def _unknown_key(location: Location, root: type[Section], faults: list[ErrorDetails]) -> str:
    tables, here, key = _tables(root), _names(location[:-1]), str(location[-1]).lower()
    known = _keys(tables.get(here, tables[()])[1])
    (nearest,) = get_close_matches(key, known, n=1, cutoff=0)
    homes = [path for path, (_, section) in tables.items() if key in _keys(section)]
    if not homes or get_close_matches(key, known, cutoff=0.8):
        return f"unknown key; the nearest known one is {nearest!r}"
    if () in homes:
        return "unknown key in this section; move it to the top of the file, above every [section]"

    # If a header was forgotten, the section that knows most of the unknown keys is the one meant.
    strays = {
        fault["loc"][-1]
        for fault in faults[:MOST_FAULTS]
        if fault["type"] == "extra_forbidden" and fault["loc"][:-1] == location[:-1]
    }
    fit = {
        path: (len(strays.intersection(_keys(tables[path][1]))), path[:1] == here[:1])
        for path in homes
    }
    best = [path for path in homes if fit[path] == max(fit.values())]
    if not here:
        best = [path for path in best if len(path) == 1] or best
    headers = " or ".join(tables.get((*path, key), tables[path])[0] for path in best)
    cure = f"write it as {headers}" if (*best[0], key) in tables else f"put it under {headers}"
    return f"unknown key here; {cure}, or use the nearest known one, {nearest!r}"


def _names(location: Location) -> tuple[str, ...]:
    return tuple(part for part in location if isinstance(part, str))


def _tables(
    section: type[Section], path: tuple[str, ...] = (), header: str = ""
) -> dict[tuple[str, ...], tuple[str, type[Section]]]:
    """List a section and all inside it, by path, each with its header as the file has it."""
    found = {path: (header, section)}
    for name, info in section.model_fields.items():
        if inner := section_in(info.annotation):
            below = (*path, info.alias or name)
            form = "[[{}]]" if get_origin(info.annotation) in (tuple, list) else "[{}]"
            found |= _tables(inner, below, form.format(".".join(below)))
    return found


def _keys(section: type[Section]) -> list[str]:
    plain = [field.alias or name for name, field in section.model_fields.items()]
    return plain + [f"{key}_file" for key in section.secret_keys()]
