"""Ties a message to its product: the series that it continues, and whom it must not surprise."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from relayd.bulletin.model import Mode
from relayd.channels.registry import spec_of
from relayd.dispatch.active import target
from relayd.dispatch.events import all_sendings
from relayd.dispatch.products import Product, current, product_name, product_of
from relayd.dispatch.submission import Joined, Prepared
from relayd.errors import InputError
from relayd.journal.records import Delivery, Entry
from relayd.journal.tables import Reader
from relayd.printable import some_of

MOST_NAMED = 10


def in_its_series(
    entry: Entry, prepared: Prepared, original: Entry | None, others: Sequence[Entry]
) -> Entry:
    """Give a product's message the series that this product has among the event's `others`."""
    name = product_name(entry)
    of_others = [each for each in others if product_name(each) not in ("", name)]
    if entry.digest in {each.digest for each in of_others}:
        # The same words under another product are no copy of that message.
        digest = hashlib.sha256(f"{entry.digest} {name}".encode()).hexdigest()[:32]
        entry = replace(entry, digest=digest)
    if original:
        if (its := product_name(original)) not in ("", name):
            raise InputError(
                f"{original.id} is a message of the product {its}, not of {name}; name a message "
                "of the same product"
            )
        return entry
    series = prepared.bulletin.series
    if series in {each.series for each in of_others}:
        series = f"{series}-{name}"
    return replace(
        entry, series=next((e.series for e in others if product_name(e) == name), series)
    )


def inherited(tx: Reader, joined: Joined) -> Product | None:
    """Return the product of the series that a message continues, if it names none itself.

    A text that names neither a provider nor an original is in its series only by a guess.
    """
    submission, entry, before = joined.submission, joined.entry, joined.before
    if submission.product or submission.relayed or not (before and before.messages):
        return None
    if not (joined.original or entry.resends or joined.bulletin.provider):
        return None
    earlier = (product_of(each) for each in tx.entries_of(before.id) if each.series == entry.series)
    product = next(filter(None, earlier), None)
    is_known = product and product.name in {each.name for each in joined.setup.config.products}
    # Without it in the config, no other product was drafted either, so this text has to serve all.
    return current(product, joined.setup) if product and (is_known or joined.original) else None


def surprises(tx: Reader, joined: Joined, planned: Sequence[Delivery]) -> list[str]:
    """Warn where a message of our own would reach people whom it is hardly meant for."""
    submission, setup, original = joined.submission, joined.setup, joined.original
    if submission.relayed or joined.entry.notice:
        return []
    found = []
    is_chosen = submission.groups or submission.contacts is not None or submission.retracts
    is_routine = submission.drill or joined.entry.mode is Mode.TEST
    if setup.config.products and not (submission.product or is_chosen or is_routine):
        names = ", ".join(each.name for each in setup.config.products)
        found.append(
            f"this text belongs to none of the products ({names}), so it goes to everybody"
        )
    if original and not (original.notice or submission.retracts):
        sendings = all_sendings(tx, original.id)
        had_it = {target(each) for sent in sendings for each in tx.deliveries(sent.id)}
        # A message rings only some telephones, so a number says nothing of who had it.
        new = (d for d in planned if target(d) not in had_it and not spec_of(d.channel).rings)
        if strangers := list(dict.fromkeys(each.institution or each.address for each in new)):
            found.append(
                f"this {'correction' if submission.correct else 'amendment'} also goes to "
                f"addresses that never had the original: {some_of(strangers, MOST_NAMED)}"
            )
    return found
