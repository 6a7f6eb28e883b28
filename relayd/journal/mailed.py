"""Queries that find the deliveries which a returned mail may be about."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Text, cast, func, select

from relayd.journal.records import Delivery
from relayd.journal.rows import to_delivery
from relayd.journal.schema import deliveries
from relayd.journal.tables import Reader

CHANNELS = ("email", "gts")  # a GTS gateway may be a mail address

_d = deliveries.c


def to_addresses(
    tx: Reader, bulletins: Collection[str], addresses: Collection[str]
) -> list[Delivery]:
    """The addresses are in lower case."""
    return _mailed(tx, bulletins, func.lower(_d.address).in_(addresses))


def with_id(tx: Reader, bulletins: Collection[str], id: str) -> list[Delivery]:
    """Those whose attempts hold this id: that of a batch, or one that a server gave."""
    return _mailed(tx, bulletins, cast(_d.attempts, Text).contains(id, autoescape=True))


def _mailed(tx: Reader, bulletins: Collection[str], condition: Any) -> list[Delivery]:
    query = select(deliveries).where(_d.bulletin.in_(bulletins), _d.channel.in_(CHANNELS))
    found = map(to_delivery, tx.rows(query.where(condition).order_by(_d.bulletin, _d.position)))
    return [each for each in found if each.attempts]
