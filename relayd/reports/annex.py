"""The centre's own answers to the provider's questionnaire, annex V of the CTE manual."""

from collections.abc import Iterable, Mapping
from datetime import datetime

from relayd.errors import InputError
from relayd.journal.records import AuditRecord
from relayd.journal.tables import Writer
from relayd.printable import printable

KIND = "annex"
MAX_ANSWER = 2000
# What only a person can say, by the name under which it is answered.
QUESTIONS = {
    "country": "Country",
    "fax_clock": "Whether the fax equipment's clock was set",
    "before": "What was done before TS0",
    "preparation": "How the centre prepared",
    "useful": "Whether the test was useful",
    "comments": "Comments on the test and its manual",
    "media": "Contact from the media",
}


def given(audit: Iterable[AuditRecord]) -> dict[str, str]:
    """Return the newest answer to each question, from a message's audit records."""
    records = sorted((r for r in audit if r.kind == KIND), key=lambda each: each.data["number"])
    return {key: text for each in records for key, text in each.data["answers"].items()}


def record(
    tx: Writer,
    id: str,
    typed: Mapping[str, str],
    seen: Mapping[str, str],
    actor: str,
    now: datetime,
) -> None:
    """Record these answers, and keep the others. An empty one takes an answer back.

    `seen` are the answers that the officer means to replace, where those are known.
    """
    earlier = tx.audit(bulletin=id, kind=KIND)
    known, new = given(earlier), {}
    for name, text in typed.items():
        if (key := name.strip().lower().replace("-", "_")) not in QUESTIONS:
            raise InputError(f"no question is called {name[:40]!r}; give {', '.join(QUESTIONS)}")
        if len(text) > MAX_ANSWER:
            raise InputError(
                f"{QUESTIONS[key]}: the answer is over {MAX_ANSWER} characters; shorten it"
            )
        if (text := printable(text.replace("\r", ""), keep="\n").strip()) != known.get(key, ""):
            new[key] = text
            if seen.get(key, known.get(key, "")).split() != known.get(key, "").split():
                raise InputError(
                    f"{QUESTIONS[key]}: somebody has changed this answer meanwhile; "
                    "copy your words, and load the page again"
                )
    if new:
        detail = "; ".join(QUESTIONS[key] for key in new)
        data = {"answers": new, "number": len(earlier) + 1, "detail": detail}
        tx.record(KIND, actor, bulletin=id, at=now, data=data)
