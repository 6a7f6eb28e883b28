"""What is known of each provider: how it signs, its products, its time zones and its habits.

All names and patterns are in ASCII capitals.
"""

import re
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Product:
    """A separately numbered series of one of the US centres."""

    key: str
    codes: str = ""  # the last letters of its id line, and its WMO headings
    sign: str = ""  # a pattern that shows it at the top of an email, which has neither
    places: tuple[str, ...] = ()  # if it is about these places only, even where it names none
    parts: tuple[str, ...] = ()  # other names for them, and for parts of them
    sea: str = ""  # if it covers a whole sea; its forecast then names every threatened coast


@dataclass(frozen=True)
class Provider:
    name: str
    signature: str = ""  # a pattern for the line that names it, if it signs in several ways
    short_names: tuple[str, ...] = ()
    office: str = ""  # starts its CAP identifiers, and is the CCCC of its WMO headings
    products: tuple[Product, ...] = ()  # where the signs of two fit, the first counts
    zones: dict[str, str] = field(default_factory=dict)  # what it means by an ambiguous zone
    # Its CAP has an info for each class of wave height, and its last message has none.
    grades_by_height: bool = False


_US_ZONES = {"AST": "-04:00", "CST": "-06:00", "PST": "-08:00", "SST": "-11:00"}

PTWC = Provider(
    "PACIFIC TSUNAMI WARNING CENTER",
    # The US centres add a town, which has changed.
    r"(?:NWS )?(?:PACIFIC TSUNAMI WARNING CENTER|CENTRO DE ALERTAS? DE TSUNAMIS? DEL PACIFICO)"
    r"(?:$|/NOAA|.* HI\b)",
    ("PTWC",),
    office="PHEB",
    zones=_US_ZONES,
    grades_by_height=True,
    products=(
        Product(
            "guam",
            "GUM WEGM40 WEGM42",
            r"\b[AP]M CHST\b|\nGUZ\d",
            places=("GUAM", "CNMI"),
            parts=("MARIANA", "MARIANAS", "ROTA", "SAIPAN", "TINIAN"),
        ),
        Product(
            "samoa",
            "PPG WEZS40 WEZS42",
            r"\b[AP]M SST\b|\n(?:ASZ|PSZ)\d",
            places=("AMERICAN SAMOA",),
            parts=("TUTUILA", "MANUA", "SWAINS", "PAGO PAGO"),
        ),
        Product(
            "puerto-rico",
            "CAR WECA40 WECA42",
            r"\b[AP]M AST\b|\nPRZ\d",
            places=("PUERTO RICO", "US VIRGIN ISLANDS", "BRITISH VIRGIN ISLANDS"),
            parts=("VIRGIN ISLANDS", "VIEQUES", "CULEBRA"),
        ),
        Product(
            "hawaii",
            "HWX WEHW40 WEHW42 SEHW70",
            r"\b[AP]M HST\b|\nHIZ\d|\nSUBJECT - ",
            places=("HAWAII",),
            parts=("HAWAIIAN", "BIG ISLAND", "MAUI", "OAHU", "KAUAI", "MOLOKAI", "LANAI", "NIIHAU"),
        ),
        Product(
            "caribbean",
            "CAX WECA41 WECA43",
            r"CARIBE[ -]?(?:EWS|WAVE)|(?:FOR|BORDERING)\sTHE\sCARIBBEAN",
            sea="CARIBBEAN",
        ),
        Product("indian", sign=r"(?:OF|BORDERING)\sTHE\sINDIAN\sOCEAN"),
        Product(
            "pacific",
            "PAC WEPA40 WEPA42",
            r"PACIFIC\sTSUNAMI\sWARNING\sAND|BORDERING\sTHE\sPACIFIC|\.\.\. ?PTWC ",
            sea="PACIFIC",
        ),
    ),
)
NTWC = Provider(
    "NATIONAL TSUNAMI WARNING CENTER",
    r"NWS NATIONAL TSUNAMI WARNING CENTER|(?:NWS )?"
    r"(?:NATIONAL TSUNAMI WARNING CENTER|CENTRO NACIONAL DE ALERTAS? DE TSUNAMIS?)"
    r"(?:/NOAA|.* AK\b)",
    ("NTWC",),
    office="PAAQ",
    zones=_US_ZONES,
    products=(
        Product("public", "AK1 WEAK51 WEAK53", r"PUBLIC TSUNAMI|INFORMATION STATEMENT"),
        Product("segmented", "WCA WEPA41", r"\.PAAQ\.TS\."),
    ),
)
PROVIDERS = (
    PTWC,
    NTWC,
    Provider("NEAM INGV IT-NTWC TSUNAMI SERVICE PROVIDER", r"INGV-CAT\b|CAT-INGV\b", ("INGV",)),
    Provider("CENALT", short_names=("CENALT",)),
    Provider("IPMA", short_names=("IPMA",)),
    Provider("KOERI", short_names=("KOERI",)),
    Provider("NOA", short_names=("NOA",)),
    Provider(
        "INDIAN TSUNAMI EARLY WARNING CENTRE",
        r".*\bITEWC\b",
        ("ITEWC", "INCOIS"),
        zones={"IST": "+05:30"},
    ),
    Provider("INDONESIA TSUNAMI EARLY WARNING SYSTEM", r".*\bINATEWS\b", ("INATEWS", "BMKG")),
    Provider(
        "JOINT AUSTRALIAN TSUNAMI WARNING CENTRE",
        r".*\b(?:JATWC\b|JOINT AUSTRALIAN TSU)",
        ("JATWC",),
    ),
    Provider("JAPAN METEOROLOGICAL AGENCY", short_names=("JMA", "NWPTAC")),
    Provider("PHIVOLCS", short_names=("PHIVOLCS",), zones={"PST": "+08:00"}),
    Provider("SHOA", short_names=("SHOA",)),
)

OFFICES = {each.office: each for each in PROVIDERS if each.office}
SHORT_NAMES = {name: each for each in PROVIDERS for name in each.short_names}
_PRODUCTS = {product.key: product for each in PROVIDERS for product in each.products}
_KEYS = {code: key for key, product in _PRODUCTS.items() for code in product.codes.split()}

# A word that makes a name that of an institution, in the languages of the providers.
INSTITUTION = re.compile(
    r"\b(?:CENT(?:ER|RE|RO)S?|PROVIDERS?|AGENC(?:Y|IES|E|IA)|AUTHORIT(?:Y|IES)|SERVI[CZ]I?[EO]S?"
    r"|IN?STITUT[EO]?|OBSERVATO[A-Z]+|BUREAU|OFFICE|DEPARTMENT|MINISTRY|GOVERNMENTS?|SYSTEM"
    rf"|SURVEY|NETWORK|CIVIL (?:DEFEN[CS]E|PROTECTION)|{'|'.join(SHORT_NAMES)})\b"
)
_COMMON = re.compile(
    r"THE|AN?|OF|FOR|AND|TSUNAMI|WARNING|WATCH|ALERT|EARLY|NEAM|NWS|CANDIDATE|DUTY|STAFF"
)


def provider_signing(line: str) -> Provider | None:
    """Return the provider whose signature starts this line."""
    signing = (each for each in PROVIDERS if each.signature and re.match(each.signature, line))
    return next(signing, None)


def provider_named(name: str | None) -> Provider | None:
    return next((each for each in PROVIDERS if each.name == name), None)


def product_key(code: str) -> str:
    """Return the key of the US product with this id or heading. An unknown code is its own key."""
    return _KEYS.get(code, code)


def product_of(key: str) -> Product:
    """Return what is known of a product, which for most is nothing."""
    return _PRODUCTS.get(key) or Product(key)


def own_words(name: str) -> set[str]:
    """Return the words that tell the name of one institution from that of another."""
    words = re.findall("[A-Z]{2,}", name)
    return {
        word
        for word in words
        if word in SHORT_NAMES or not (_COMMON.fullmatch(word) or INSTITUTION.fullmatch(word))
    }
