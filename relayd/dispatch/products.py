"""A product as a message is sent under it, and as its entry remembers it."""

from dataclasses import asdict, dataclass
from difflib import get_close_matches
from typing import Any, Self
from zoneinfo import ZoneInfo

from relayd.channels.language import zone_name
from relayd.config.products import ProductSettings
from relayd.dispatch.setup import Setup
from relayd.errors import InputError
from relayd.journal.records import Entry


@dataclass(frozen=True)
class Product:
    """One of the centre's own series, with its audience."""

    name: str
    groups: tuple[str, ...] = ()  # by default the whole roster
    channels: tuple[str, ...] = ()  # by default all
    language: str = ""  # the code, if it is a national product
    time_zone: str = "UTC"

    @classmethod
    def of(cls, settings: ProductSettings) -> Self:
        groups, channels = settings.groups, settings.channels
        return cls(settings.name, groups, channels, settings.code, settings.time_zone)

    @property
    def series_key(self) -> str:
        """What tells a national product from its provider's other series, as a text's would."""
        return f"national-{self.language}".removesuffix("-en")

    def stored(self) -> dict[str, Any]:
        return asdict(self)


def product_of(entry: Entry) -> Product | None:
    """Return the product that an entry was sent as."""
    if not (its := entry.additions.get("product")):
        return None
    return Product(**its | {key: tuple(its[key]) for key in ("groups", "channels")})


def product_name(entry: Entry) -> str:
    """Return the name of an entry's product; empty if it has none."""
    return str(entry.additions.get("product", {}).get("name", ""))


def current(product: Product, setup: Setup) -> Product:
    """Return a product as the config has it now, or as it was if the config no longer has it."""
    found = (Product.of(each) for each in setup.config.products if each.name == product.name)
    return next(found, product)


def named(name: str, setup: Setup, drafted_as: Product | None = None) -> Product:
    """Return the product of this name. Raises InputError if there is none, and no fault says why.

    A product that a fault has switched off is sent as it was drafted, or else to everybody.
    """
    name, names = name.strip().lower(), [each.name for each in setup.config.products]
    if drafted_as and drafted_as.name == name:
        return current(drafted_as, setup)
    if name in names or get_close_matches("products", setup.faults):
        return current(Product(name), setup)
    cure = f"its products are {', '.join(names)}" if names else "send the text without a product"
    raise InputError(f"the config in use has no product {name!r}; {cure}")


def in_figures(entry: Entry, time_zone: str) -> str:
    """Name a message so that any language can read it: "002 (2031-03-10 00:54 CET)"."""
    time = (entry.issued_at or entry.accepted_at).astimezone(ZoneInfo(time_zone))
    number = "" if entry.number is None else f"{entry.number:03} "
    return f"{number}({time:%Y-%m-%d %H:%M} {zone_name(time)})"


def is_national(series: str) -> bool:
    """Whether a series is meant for the authorities of one country."""
    return "national" in series.rpartition("|")[2].split("-")
