"""Parses telephone numbers, as people and spreadsheets write them, into +NNN... form.

A wrong number may be answered by some other fax machine and then counts as delivered, so a
number that can be read in two ways is not read at all.
"""

import re
import unicodedata
from functools import cache
from typing import NamedTuple

import phonenumbers
from phonenumbers import PhoneNumber

from relayd.bulletin.countries import country_key

_CURE = "write it as +NN..., in a cell formatted as text"
_SCIENTIFIC = re.compile(r"\+?(\d)(?:[.,](\d+))?E\+?(\d{1,2})", re.IGNORECASE)
_AS_AMOUNT = re.compile(r"(\+?\d{7,}|\d{1,3}(?:,\d{3}){2,})(?:[.,]00?)?")
_LABEL = re.compile(r"^(?:tel|fax|sms|phone)\b[.: ]*", re.IGNORECASE)
_BETWEEN = re.compile(r"[;,|\n]|\s(?:or|and|ou|et|&)\s|(?<=\d) (?=\(?\+)", re.IGNORECASE)
_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")


class Number(NamedTuple):
    e164: str
    doubt: str = ""  # why a person should look at it


def split_numbers(cell: str) -> list[str]:
    """Split a cell into telephone numbers."""
    if _SCIENTIFIC.fullmatch(cell) or _AS_AMOUNT.fullmatch(cell):
        return [cell]
    found: list[str] = []
    for piece in _BETWEEN.split(cell):
        first, *rest = piece.split("/")
        found.append(first)
        for part in rest:
            # A slash may also follow the area code: +49 30/1234567.
            if sum(map(str.isdigit, found[-1].lstrip(" 0"))) < 8:
                found[-1] += f"/{part}"
            else:
                found.append(part)
    return [number.strip() for number in found if number.strip()] or [cell]


def read_number(typed: str, region: str | None, country: str) -> Number:
    """Read a telephone number. Raises ValueError with the cure.

    `region` is the ISO code for numbers without a country code. `country` is the row's own:
    it can confirm a reading or cast doubt on it, but never supplies a code.
    """
    text = _plain(typed)
    digits = re.sub(r"\D", "", text)
    if not text.lstrip("( ").startswith(("+", "00")):
        return _without_plus(digits, region, _regions().get(country_key(country)))
    # (0) is dialled from abroad in Italy, and left out elsewhere.
    spellings = dict.fromkeys((digits, re.sub(r"\D", "", text.replace("(0)", ""))))
    readings = [n for s in spellings if (n := _parse("+" + s.removeprefix("00"), None))]
    if not readings:
        raise ValueError("has too few or too many digits, or an unknown country code; check it")
    if valid := next(filter(phonenumbers.is_valid_number, readings), None):
        return Number(_e164(valid))
    return Number(_e164(readings[-1]), "is in no range known to be in use; check it")


def _plain(typed: str) -> str:
    """Undo what spreadsheets do to numbers."""
    text = unicodedata.normalize("NFKC", typed).translate(_DASHES)
    text = _LABEL.sub("", text.lstrip("='").strip('"'))
    if scientific := _SCIENTIFIC.fullmatch(text):
        text = scientific[1] + (scientific[2] or "")
        length = int(scientific[3]) + 1
        if len(text) < length:
            raise ValueError(f"has lost its last digits in a spreadsheet; {_CURE}")
        if text[length:].strip("0"):
            raise ValueError(f"is not a telephone number; {_CURE}")
        return text[:length]
    if amount := _AS_AMOUNT.fullmatch(text):
        text = amount[1].replace(",", "")
    if re.search(r"\d\W*(?:ext\w*|x|poste|#)\W*\d", text, re.IGNORECASE):
        raise ValueError("has an extension, which cannot be dialled; give a direct number")
    if not re.fullmatch(r"(?:\(? ?\+ ?)?[(0-9][-0-9 ()./]{3,40}", text):
        raise ValueError(f"is not a telephone number; {_CURE}")
    return text


def _without_plus(digits: str, region: str | None, home: str | None) -> Number:
    """Read a national number, or an international one whose + a spreadsheet has removed."""
    if len(digits) > 10 and digits.endswith("00000"):
        raise ValueError(f"seems to have been rounded by a spreadsheet; {_CURE}")
    abroad = _valid(f"+{digits}", None)
    national = _valid(digits, region) if region else None
    at_home = _valid(digits, home) if home else None
    if abroad and home and abroad.country_code == phonenumbers.country_code_for_region(home):
        national = national if home == region else None
        if national in (None, abroad):
            return Number(_e164(abroad))
    if len(digits) <= 10 and abroad != national:
        abroad = None  # too many national numbers of this length begin like a country code
    readings = sorted({_e164(n) for n in (abroad, national, at_home) if n})
    chosen = national or abroad
    if chosen is None and region:
        raise ValueError(f"has no country code and is no number in {region}; {_CURE}")
    if chosen is None:
        raise ValueError(f"has no country code; {_CURE}, or set centre.region")
    if len(readings) > 1:
        raise ValueError(f"could be {' or '.join(readings)}; {_CURE}")
    if national and home in (None, region):
        return Number(readings[0])
    return Number(readings[0], f"has no + and is read as {readings[0]}; {_CURE}")


@cache
def _regions() -> dict[str, str]:
    """Return the ISO codes by country key. The three left out are not ISO's."""
    return {country_key(code): code for code in phonenumbers.SUPPORTED_REGIONS - {"AC", "TA", "XK"}}


def _parse(text: str, region: str | None) -> PhoneNumber | None:
    try:
        number = phonenumbers.parse(text, region)
    except phonenumbers.NumberParseException:
        return None
    length = phonenumbers.is_possible_number_with_reason(number)
    return number if length == phonenumbers.ValidationResult.IS_POSSIBLE else None


def _valid(text: str, region: str | None) -> PhoneNumber | None:
    number = _parse(text, region)
    return number if number and phonenumbers.is_valid_number(number) else None


def _e164(number: PhoneNumber) -> str:
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
