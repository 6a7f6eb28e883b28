"""What `relayd check` says of the config's products."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from relayd import clock
from relayd.bulletin.model import Earthquake, ForecastPoint, Gauge, Level, Phase
from relayd.channels.language import is_shipped
from relayd.channels.registry import spec_of
from relayd.compose import products
from relayd.compose.content import Message, Request
from relayd.compose.drafting import load_matrix
from relayd.compose.forecast import work_out
from relayd.config.drafting import DraftingSettings
from relayd.dispatch.accept.audience import of_product
from relayd.dispatch.products import Product
from relayd.dispatch.setup import Setup
from relayd.errors import InputError
from relayd.printable import some_of

MOST_NAMED = 10


@dataclass
class Review:
    summary: list[str] = field(default_factory=list)  # a line for each product
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def review(setup: Setup) -> Review:
    """Find each product's audience, and fill in its template for every phase."""
    config, found = setup.config, Review()
    samples = list(_samples(config.drafting)) if config.products else []
    left_out = {(each.country, each.institution) for each in setup.roster.contacts}
    for settings in config.products:
        product, place = Product.of(settings), f"product {settings.name}"
        contacts, faults = of_product(product, setup)
        found.errors += faults
        left_out -= {(each.country, each.institution) for each in contacts}
        addresses = {(c.channel, c.address.casefold()) for c in contacts if setup.can_send(c)}
        counts = Counter(sorted(channel for channel, _ in addresses))
        to = ", ".join(f"{count} by {channel}" for channel, count in counts.items())
        found.summary.append(f"{place}: template {settings.template_name}, to {to or 'nobody'}")
        found.warnings += [f"{place}: {each}" for each in _doubts(product, setup, set(counts))]
        try:
            for message in samples:
                products.write(config.drafting, settings, message)
        except InputError as error:
            found.errors.append(f"{place}: {error}")
    if config.products and left_out:
        names = some_of(sorted(name or country for country, name in left_out), MOST_NAMED)
        found.warnings.append(f"no product goes to {names}; put each in a product's group")
    return found


def _doubts(product: Product, setup: Setup, used: set[str]) -> Iterator[str]:
    if off := [name for name in product.channels if name not in setup.channels]:
        yield f"nothing goes by {', '.join(off)}, which the config does not have"
    if not product.language:
        return
    if any(spec_of(name).wmo_heading for name in used):
        yield "it is national, but goes on the international GTS; give it `channels`"
    if not setup.config.drafting.country:
        yield "it gives the levels of every country; set drafting.country to your own"
    if not is_shipped(product.language):
        yield (
            f"relayd has no words in {product.language!r} for an SMS or a call; "
            "give yours in [sms.words] and [voice.script]"
        )


def _samples(settings: DraftingSettings) -> Iterator[Message]:
    """Yield a message of each phase and mode, with and without what may be missing."""
    now, ours, country = clock.now(), DraftingSettings(), settings.country or "MALTA"
    quake = Earthquake(now, 35.0, 18.0, 10.0, 6.2, "TRIAL SEA")
    timed = ForecastPoint(country, "NORTH QUAY", now, Level.WATCH, 35.9, 14.5)
    gauge = Gauge(country, "NORTH QUAY", 35.9, 14.5, now, 0.4, 12)
    full = Request(quake, number=2, provider="TRIAL CENTRE", points=(timed,), gauges=(gauge,))
    untimed = replace(timed, arrival=None, level=Level.ADVISORY)
    bare = Request(replace(quake, location=None), number=2, exercise=True, points=(untimed,))
    for request in (full, bare):
        for phase in Phase:
            yield work_out(ours, replace(request, phase=phase), load_matrix(ours), now)[0]
