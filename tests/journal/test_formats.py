"""A journal that a released relayd wrote opens whole, for ever. Never edit the dumps."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from relayd.journal import schema
from relayd.reports import status

HERE = Path(__file__).parent


def holds(now, then):
    """Whether `now` has all that `then` had; keys may have been added."""
    if isinstance(then, dict):
        return all(holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return all(holds(a, b) for a, b in zip(now, then, strict=True))
    return now == then


@pytest.mark.parametrize("version", range(1, int(schema.VERSION) + 1))
async def test_an_earlier_format_gives_the_same_record(journals, version):
    (journals.folder / "only").mkdir()
    with closing(sqlite3.connect(journals.folder / "only/journal.db")) as old:
        old.executescript((HERE / f"format-{version}.sql").read_text())
    then = json.loads((HERE / f"format-{version}.json").read_text())
    journal = await journals.reopen(journals.open("only"))
    assert holds(
        await journal.read(lambda tx: json.loads(json.dumps(status.bulletin(tx, then["id"])))), then
    )
    assert [event.kind for event in await journal.read(lambda tx: tx.audit())] == ["cancel"]
    assert await journal.write(lambda tx: tx.next_number("gateway")) == 1
