"""Writes the tables of docs/configuration.md from the settings: `python -m tests.reference`."""

import json
from collections import Counter
from pathlib import Path
from typing import get_args, get_origin

from relayd.config.section import section_in
from relayd.config.settings import config_class

PAGE = Path(__file__).parents[1] / "docs/configuration.md"
START = "<!-- From here on, written by `python -m tests.reference`. -->\n"


def default_of(field):
    if field.is_required():
        return "required"
    value = None if field.default_factory else field.default
    if value in (None, "", (), frozenset()):
        return ""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return f"`{json.dumps(value, default=str)}`"


def tables(section, seen, path=(), repeated=False):
    """`seen` has the title of the table that first had each row."""
    name = ".".join(path)
    title = (f"`[[{name}]]`" if repeated else f"`[{name}]`") if path else "Top level"
    rows, nested_ones = [], []
    for key, field in section.model_fields.items():
        name = field.alias or key
        if nested := section_in(field.annotation):
            kinds = (field.annotation, *get_args(field.annotation))
            is_list = any(get_origin(k) in (tuple, list) for k in kinds)
            nested_ones.append((nested, seen, (*path, name), is_list))
            continue
        assert field.description, f"{'.'.join((*path, name))} has no description"
        names = f"`{name}`" + f", `{name}_file`" * (key in section.secret_keys())
        rows.append(f"| {names} | {default_of(field)} | {field.description} |")
    head, also = [f"### {title}", ""], ""
    earlier = Counter(seen.setdefault(row, title) for row in rows)
    del earlier[title]
    for other, count in earlier.most_common(1):
        if count >= 3:
            same = [row for row in rows if seen[row] == other]
            also = f"{', '.join(row.split(' | ')[0][2:] for row in same)}: as in {other}.\n"
            rows = [row for row in rows if row not in same]
    table = ["| Key | Default | Meaning |", "|---|---|---|", *rows, ""] if rows else []
    own = "\n".join([*head, *table, *filter(None, [also])])
    return [own] * bool(rows or also) + [t for each in nested_ones for t in tables(*each)]


def page():
    return (
        PAGE.read_text().partition(START)[0] + START + "\n" + "\n".join(tables(config_class(), {}))
    )


if __name__ == "__main__":
    PAGE.write_text(page())
