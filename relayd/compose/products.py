"""Writes a message once for each of the config's products, with what each text says as data."""

from collections.abc import Sequence
from datetime import datetime

from relayd.bulletin.model import Bulletin, Earthquake, Mode, Phase, Statement, Status
from relayd.bulletin.parse import parse
from relayd.bulletin.text import fingerprint, mark_as_exercise
from relayd.compose.content import Message
from relayd.compose.levels import CLOSING, Section, plain
from relayd.compose.writing import Written, load_words, render, write_product
from relayd.config.drafting import DraftingSettings
from relayd.config.products import ProductSettings
from relayd.dispatch.drafted import Drafted
from relayd.dispatch.products import Product
from relayd.errors import InputError

# One product's text, as `POST /api/v1/bulletins` takes it: `product`, `text` and `drafted`, and
# for a later message one of `event`, `correct` and `retracts`.
ProductText = dict[str, str]


def write_products(
    settings: DraftingSettings,
    products: Sequence[ProductSettings],
    message: Message,
    notes: list[str],
) -> tuple[ProductText, ...]:
    """Return a text for each product that the message concerns, the international ones first."""
    found: list[ProductText] = []
    provider = None
    for product in sorted(products, key=lambda each: bool(each.language)):
        own: list[str] = []
        if written := _write_in_any_case(settings, product, message, own):
            provider = provider or _as_read(message, None if product.language else written.text)
            found.append(_with_facts(product, written, provider))
        else:
            own.append(f"there is no text, because the message does not name {settings.country}")
        notes += [f"product {product.name}: {note}" for note in own]
    return tuple(found)


def write(settings: DraftingSettings, product: ProductSettings, message: Message) -> Written | None:
    """Write one product as the config has it. Raises InputError for a fault in its files."""
    return write_product(
        settings,
        message,
        product.template_name,
        language=product.language or "en",
        time_zone=product.time_zone,
        country=settings.country if product.language else None,
        read_back=not product.language,  # other centres' programs have only the text
    )


def _write_in_any_case(
    settings: DraftingSettings, product: ProductSettings, message: Message, notes: list[str]
) -> Written | None:
    """Write a product. A faulty template gives way to ours, and faulty words to English."""
    ours = settings.model_copy(update={"templates": None})
    plainly = product.model_copy(update={"template": None})
    try:
        written = write(settings, product, message)
    except InputError as error:
        notes.append(f"relayd's own wording is used: {error}")
        try:
            written = write(ours, plainly, message)
        except InputError:
            written = write(ours, plainly.model_copy(update={"language": "en"}), message)
    notes += written.notes if written else ()
    return written


def _as_read(message: Message, international: str | None) -> str:
    """Return the provider as relayd reads it, so that a text without a draft finds this event."""
    read = parse(international.encode(), message.time).provider if international else None
    return read or provider_as_read(message.provider, message.time)


def provider_as_read(name: str, now: datetime) -> str:
    """Return the name under which relayd knows a provider that signs as `name`."""
    masthead = f"TSUNAMI MESSAGE NUMBER 001\n{plain(name)}\nISSUED AT 0000Z 01 JAN 2000\n"
    return parse(masthead.encode(), now).provider or plain(name)


def _with_facts(product: ProductSettings, written: Written, provider: str) -> ProductText:
    says = written.message
    drafted = Drafted(
        Product.of(product),
        _words_of(written.text, says.time),
        provider,
        says.number,
        says.phase,
        says.time,
        says.earthquake,
        _statements(says.sections),
        says.points,
        says.gauges,
    )
    return {"product": product.name, "text": written.text, "drafted": drafted.packed()}


def national_retraction(
    settings: DraftingSettings,
    product: ProductSettings,
    mistake: Bulletin,
    number: int,
    sections: Sequence[Section],
    earthquake: Earthquake | None,
    centre: str,
    reason: str | None,
    now: datetime,
) -> ProductText:
    """Write the withdrawal of a national product's message. Raises InputError."""
    words = load_words(product.language or "en")
    if not words.withdrawn:
        raise InputError(f"{product.language} has no sentence `withdrawn`; add it")
    values = {"mistake": mistake, "number": number, "sections": sections, "reason": reason}
    values |= {"provider": centre, "time": now, "words": words, "zone": product.time_zone}
    text = render(settings, "national_retraction", **values)
    text = mark_as_exercise(text) if mistake.mode is Mode.EXERCISE else text
    drafted = Drafted(
        Product.of(product),
        _words_of(text, now),
        mistake.provider,
        number,
        sections[0].phase if sections else Phase.CANCELLATION,
        now.replace(second=0, microsecond=0),
        earthquake,
        _statements(sections),
    )
    return {"product": product.name, "text": text, "drafted": drafted.packed()}


def _statements(sections: Sequence[Section]) -> tuple[Statement, ...]:
    return tuple(
        Statement(each.level, CLOSING.get(each.phase, Status.IN_EFFECT), each.names)
        for each in sections
    )


def _words_of(text: str, now: datetime) -> str:
    """Return the fingerprint that a text will have when it is sent, without any heading."""
    return fingerprint(parse(text.encode(), now).text)
