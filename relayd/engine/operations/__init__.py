"""The operations, each written once. The API serves them, and the commands call them."""

from collections.abc import Sequence

from relayd.engine.operations import (  # noqa: F401 - they declare
    answers,
    assessments,
    bulletins,
    calls,
    drafts,
    drills,
    held,
    records,
    roster,
)
from relayd.engine.operations.base import OPERATIONS as OPERATIONS
from relayd.engine.operations.base import Operation


def find(method: str, parts: Sequence[str]) -> tuple[Operation | None, str]:
    """Find the operation for the parts of a path, and what stands for its {id}."""
    for each in OPERATIONS:
        own = each.path.split("/")
        if each.method == method and len(own) == len(parts):
            given = dict(zip(own, parts, strict=True))
            id = given.pop("{id}", "")
            if all(name == part for name, part in given.items()):
                return each, id
    return None, ""
