"""The addresses that keep failing: in their latest test, and in at least one before it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from relayd.bulletin.model import Mode
from relayd.clock import iso
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.reports import answers, imports
from relayd.reports.measures import attempts_made
from relayd.reports.model import FailingAddress, FailingReport

TESTS = 12  # a year of monthly ones
WHO = ("channel", "address", "country", "institution")


def failing(tx: Reader, dry_run: bool = False) -> FailingReport:
    tests = tx.entries(mode=Mode.TEST, notice=False, limit=TESTS)
    trials: dict[tuple[str, str], list[tuple[Entry, Mapping[Any, Any], str]]] = defaultdict(list)
    for test in tests:  # newest first
        for to, fault in _results(tx, test):
            trials[to["channel"], to["address"].casefold()].append((test, to, fault))
    rows: list[FailingAddress] = []
    for results in trials.values():
        test, to, fault = results[0]
        faults = [bool(fault) for _, _, fault in results]
        if fault and sum(faults) > 1:
            worked = next((test.ts0 for test, _, fault in results if not fault), None)
            rows.append(
                {
                    "channel": to["channel"],
                    "address": to["address"],
                    "country": to["country"] or None,
                    "institution": to["institution"] or None,
                    "tests": len(results),
                    "failures": sum(faults),
                    "in_a_row": [*faults, False].index(False),
                    "last_failed": iso(test.ts0),
                    "last_delivered": iso(worked),
                    "detail": fault,
                }
            )
    rows.sort(key=lambda row: (-row["in_a_row"], row["country"] or "", row["address"]))
    return {"tests": len(tests), "addresses": rows, "dry_run": dry_run}


def _results(tx: Reader, test: Entry) -> Iterator[tuple[Mapping[Any, Any], str]]:
    """Each address that the test says something about, and its fault if it had one."""
    for each in queries.undelivered(tx, test.id):
        if attempts_made(each) or not each.sendable:  # our own dead route is no fault of theirs
            yield {key: getattr(each, key) for key in WHO}, each.detail or each.state
    imported = imports.standing(tx, test.id)
    said = answers.judge(test, tx.deliveries(test.id), imported) if imported else []
    lost = {answer["delivery"] for answer in said if answer["received"] is False}
    for row in queries.delivered(tx, test.id):
        yield (
            row,
            "delivered, but the receiver says that it never came" if row["id"] in lost else "",
        )
