"""Read the config, and report every fault in it at once, each with its key and its cure."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from relayd.channels.registry import load_installed
from relayd.config.locate import find_config, read_toml
from relayd.config.section import ONE_LINE, Section
from relayd.config.settings import Config, config_class
from relayd.errors import InputError

S = TypeVar("S", bound=Section)

Location = tuple[int | str, ...]

MOST_FAULTS = 100


def load_config(path: Path | None) -> Config:
    table = read_toml(path := find_config(path))
    load_installed(table.keys() - Config.model_fields.keys())
    return _validated(path, table, config_class())


def load_toml(path: Path, model: type[S]) -> S:
    return _validated(path, read_toml(path), model)


def _validated(path: Path, table: dict[str, Any], model: type[S]) -> S:
    try:
        return model.model_validate(table, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = error.errors()
        # A list whose only item is faulty is also reported as too short, which would mislead.
        parents = {fault["loc"][:n] for fault in faults for n in range(len(fault["loc"]))}
        lines = [
            f"{path}: {explain(fault, model, faults)}"
            for fault in faults[:MOST_FAULTS]
            if fault["type"] != "too_short" or fault["loc"] not in parents
        ]
        if len(faults) > MOST_FAULTS:
            lines.append(
                f"{path}: {len(faults) - MOST_FAULTS:,} more faults; is it the right file?"
            )
        raise InputError("\n".join(lines)) from None


def section_in(annotation: Any) -> type[Section] | None:
    """The section that a key holds, alone or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation if issubclass(annotation, Section) else None
    return next(filter(None, map(section_in, get_args(annotation))), None)


def place_of(location: Location) -> str:
    """Such as `email.servers[2].host`."""
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location)[1:]


def explain(fault: ErrorDetails, model: type[Section], faults: list[ErrorDetails]) -> str:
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
            cure = "holds a line break, tab or control character; keep it to one plain line"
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
    """A section and all inside it, by path, each with its header as the file has it."""
    found = {path: (header, section)}
    for name, field in section.model_fields.items():
        if inner := section_in(field.annotation):
            below = (*path, field.alias or name)
            form = "[[{}]]" if get_origin(field.annotation) in (tuple, list) else "[{}]"
            found |= _tables(inner, below, form.format(".".join(below)))
    return found


def _keys(section: type[Section]) -> list[str]:
    plain = [field.alias or name for name, field in section.model_fields.items()]
    return plain + [f"{key}_file" for key in section.secret_keys()]
