"""Who has answered a message. The report, the Drills page and the reminders all ask here.

An institution has answered if it has acknowledged the message or one of its reminders, or if its
answer to the questionnaire has a time or a confirmation.
"""

from dataclasses import dataclass

from relayd.channels.registry import spec_of
from relayd.journal.records import Delivery, Entry
from relayd.journal.tables import Reader
from relayd.reports.evidence import Sending, sending_of
from relayd.reports.imports import Institution, institution_key
from relayd.reports.model import Rate


@dataclass(frozen=True)
class Responses:
    asked: dict[Institution, Delivery]  # each institution, with one of its copies
    answered: set[Institution]  # an answer that names only a country has an empty institution

    @property
    def silent(self) -> dict[Institution, Delivery]:
        return {key: each for key, each in self.asked.items() if key not in self.answered}

    @property
    def by_institution(self) -> Rate:
        return {"asked": len(self.asked), "answered": len(self.asked) - len(self.silent)}

    @property
    def by_country(self) -> Rate:
        asked = {country for country, _ in self.asked if country}
        return {"asked": len(asked), "answered": len(asked & {c for c, _ in self.answered})}


def responses_to(tx: Reader, entry: Entry) -> Responses:
    return responses(sending_of(tx, entry))


def responses(sending: Sending) -> Responses:
    def copies(deliveries: list[Delivery]) -> list[tuple[Institution, Delivery]]:
        listed = (each for each in deliveries if not spec_of(each.channel).targets)
        each_own = (copy for each in listed for copy in each.by_recipient())
        return [(institution_key(each.country, each.institution), each) for each in each_own]

    sent = copies(sending.deliveries)
    # A reply to a reminder sets no TS2 in a journal of an earlier release.
    replied = {each.delivery for each in sending.receipts if each.data.get("type") == "reply"}
    both = (*sent, *copies(sending.reminders))
    answered = {key for key, each in both if each.ts2 or each.id in replied}
    counting = (each for each in sending.answers if each["counts"])
    answered |= {institution_key(each["country"], each["institution"]) for each in counting}
    return Responses(dict(reversed(sent)), answered)
