"""Faxing on a received fax, page for page: who may send one, and who gets it. Pure."""

import re
from collections.abc import Iterable, Sequence

from relayd.channels.base import Attachment
from relayd.clock import iso
from relayd.dispatch.submission import Notice, Setup, Submission
from relayd.errors import InputError
from relayd.events.model import point_key
from relayd.intake.relay.audience import everyone
from relayd.intake.relay.rules import addressees
from relayd.journal.arrivals import Arrival

SHORTEST_NUMBER = 8  # digits, for a number without its country code to be recognised


def is_among(given: Iterable[str], known: Sequence[str]) -> bool:
    """Whether a caller's id or number is a known one, however it is spaced or prefixed."""
    return any(_same(one, other) for one in given for other in known)


def _same(given: str, known: str) -> bool:
    if not re.fullmatch(r"[\d\s()+./-]+", given + known):
        return point_key(given) == point_key(known) != ""
    theirs, ours = (re.sub(r"\(0\)|\D", "", each).lstrip("0") for each in (given, known))
    return ours.endswith(theirs) if len(theirs) >= SHORTEST_NUMBER else theirs == ours != ""


def submission(
    setup: Setup, arrival: Arrival, tiff: bytes, groups: Sequence[str] = (), actor: str = ""
) -> Submission:
    """To the fax numbers of `groups`, or else of its source's groups, but not to its sender."""
    if not tiff:
        raise InputError("its pages could not be kept; send them on from the fax server")
    servers = setup.config.relay.fax_servers if setup.config.relay else ()
    groups = groups or [g for each in servers if each.name == arrival.source for g in each.groups]
    listed = addressees(groups, ("fax",), everyone(setup)) if groups else []
    contacts = [each for each in listed if not is_among(arrival.way_back, [each.address])]
    if not contacts:
        raise InputError("its groups hold no fax number to send it to; name another group")
    return Submission(
        f"{arrival.title} at {iso(arrival.at)}.\nIts pages follow unchanged.\n".encode(),
        source=f"relay {arrival.source}",
        actor=actor,
        ts0=arrival.at,
        contacts=tuple(contacts),
        again=True,
        notice=Notice(arrival.title, attachments=(Attachment("fax.tif", "image/tiff", tiff),)),
    )
