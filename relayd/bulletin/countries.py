"""Gives one key for all the ways in which rosters and bulletins spell a country or territory."""

import gettext
import re
from collections.abc import Collection
from difflib import get_close_matches
from functools import cache, lru_cache

from anyascii import anyascii

# Places that bulletins name and ISO 3166 does not, by the code of what they are part of.
_PARTS = {
    "AU": "Lord Howe Island, Macquarie Island, Tasmania",
    "BQ": "Bonaire, Saba, Sint Eustatius, Saint Eustatius",
    "CA": "British Columbia, Newfoundland, Nova Scotia",
    "CL": "Easter Island, Rapa Nui, Juan Fernandez",
    "CO": "San Andres and Providencia, San Andres",
    "EC": "Galapagos, Galapagos Islands",
    "ES": "Canary Islands, Canaries, Canarias, Balearic Islands, Baleares, Ceuta, Melilla",
    "FM": "Chuuk, Yap, Pohnpei, Kosrae",
    "FR": "Corsica, Corse",
    "GR": "Crete",
    "IN": "Andaman and Nicobar Islands, Andaman and Nicobar, Lakshadweep",
    "IT": "Sicily, Sicilia, Sardinia, Sardegna",
    "JP": "Minamitorishima, Marcus Island",
    "MP": "Saipan, Tinian, Rota",
    "MU": "Rodrigues",
    "NZ": "Kermadec Islands, Chatham Islands",
    "PF": "Tahiti, Marquesas Islands",
    "PT": "Azores, Açores, Madeira",
    "SH": "Saint Helena, Ascension, Ascension Island, Tristan da Cunha",
    "TF": "Crozet Islands, Kerguelen Islands, Kerguelen",
    "UM": "Wake Island, Midway Island, Johnston Island, Johnston Atoll, Jarvis Island, "
    "Palmyra Island, Howland and Baker, Howland Island, Baker Island",
    "US": "Hawaii, NW Hawaiian Islands, Northwest Hawaiian Islands, "
    "Northwestern Hawaiian Islands, Alaska, California, Oregon, Washington",
    "YE": "Socotra",
}
# The territories that have an ISO code of their own, by their state's.
_TERRITORIES = {
    "AU": "CC CX HM NF",
    "CN": "HK MO",
    "DK": "FO GL",
    "FI": "AX",
    "FR": "BL GF GP MF MQ NC PF PM RE TF WF YT",
    "GB": "AI BM FK GG GI GS IM IO JE KY MS PN SH TC VG",
    "NL": "AW BQ CW SX",
    "NO": "BV SJ",
    "NZ": "TK",
    "US": "AS GU MP PR UM VI",
}

# What ISO 3166 and its translations lack. The first name is the usual English one.
_OTHER_NAMES = {
    "AE": "United Arab Emirates, UAE",
    "BA": "Bosnia and Herzegovina, Bosnia",
    "BL": "Saint Barthélemy, Saint Barts, Saint Barths",
    "BN": "Brunei",
    "CC": "Cocos (Keeling) Islands, Cocos Islands",
    "CD": "Democratic Republic of the Congo, DR Congo, DRC",
    "CI": "Côte d'Ivoire, Ivory Coast",
    "CV": "Cape Verde, Cap Vert",
    "CZ": "Czechia, Czech Republic",
    "FK": "Falkland Islands (Malvinas), Falkland Islands, Falklands",
    "FM": "Micronesia",
    "GB": "United Kingdom, UK, Great Britain, Britain, Gran Bretagna, Grande-Bretagne",
    "GR": "Greece, Hellas, Ellas, Ellada, EL",
    "IE": "Ireland, Eire, Republic of Ireland",
    "KP": "North Korea, DPR Korea, DPRK",
    "KR": "South Korea, Korea",
    "LY": "Libya, Libyan Arab Jamahiriya",
    "MF": "Saint Martin (French part), Saint Martin",
    "MK": "North Macedonia, Macedonia",
    "MM": "Myanmar, Burma",
    "MP": "Northern Mariana Islands, Northern Marianas, CNMI",
    "NL": "Netherlands, Holland, Olanda, Holanda",
    "PF": "French Polynesia, Fr. Polynesia",
    "PN": "Pitcairn, Pitcairn Islands",
    "PS": "Palestine, Palestinian Authority, Palestinian Territories, Gaza, Gaza Strip",
    "PW": "Palau, Belau",
    "RE": "Réunion, Reunion Island",
    "RU": "Russia, Russie, Rusia, Russland, Rusya, Россия",
    "SX": "Sint Maarten (Dutch part), Sint Maarten, Saint Maarten",
    "SY": "Syria, Syrie, Siria, Syrien, Suriye",
    "TC": "Turks and Caicos Islands, Turks and Caicos, Turks n Caicos",
    "TL": "Timor-Leste, East Timor",
    "TR": "Turkey, Republic of Turkey, Turquie, Turchia, Turquía, Türkei, Tuerkiye, Τουρκία",
    "VA": "Vatican, Holy See, Vatican City",
    "VC": "Saint Vincent and the Grenadines, Saint Vincent",
    "VG": "British Virgin Islands, Br Virgin Islands, BVI",
    "VI": "Virgin Islands U.S., US Virgin Islands, USVI",
}
_LANGUAGES = "fr es it pt de tr el nl da nb_NO sv fi is et lv lt pl ro bg hr sl sq mt ru uk ar he"
_SMALL_WORDS = {"THE", "OF", "AND"}
_SHORT_FORMS = {"ST": "SAINT", "REP": "REPUBLIC", "FED": "FEDERATION", "IS": "ISLANDS"}
_TWO_NAMES = re.compile(r"[(),/:]| - ")
_SHORTEST_CUT = 12  # characters that a table's column leaves of a name
_ARTICLE = re.compile(r"^\s*(?:(?:LA|LE|LES|EL|IL)\s+|L')", re.IGNORECASE)


@lru_cache(maxsize=32768)  # the names of a large roster's institutions come here too
def country_key(name: str) -> str:
    """Return the usual English name in capitals. A name that is no country's folds to itself.

    A part of a country, such as Yap, has its country's key. A territory with an ISO code has a
    key of its own, also where it is written with its state, as in "France (Martinique)".
    """
    if key := _english().get(_letters(name)) or _territory_beside_state(name):
        return key
    # "Grèce (GR)" is Greece, but "Virgin Islands (British)" needs its brackets.
    bare = _ARTICLE.sub("", anyascii(name).partition("(")[0])
    for keys in (_english, _translated):
        for letters in (_letters(name), _letters(bare)):
            if key := keys().get(letters):
                return key
    return _fold(name)


def state_of(key: str) -> str | None:
    """Return the key of the state that a territory belongs to."""
    return _states().get(key)


def sort_name(name: str) -> str:
    """Return a name for alphabetical order: DE and Deutschland sort where Germany does."""
    return country_key(name)


def is_country(name: str) -> bool:
    """Return whether this is a country's English name. Codes do not count: many are words too."""
    return is_place(name) and _letters(name) not in _parts()


@lru_cache(maxsize=4096)
def is_place(name: str) -> bool:
    """Return whether this is the English name of a country, a territory or a known part of one."""
    letters = _letters(name)
    return letters in (_english() if len(letters) > 3 else _parts())


def uncut(name: str, listed: Collection[str]) -> str:
    """Complete a name that a table's column has cut. `listed` are the message's own names."""
    if len(name) < _SHORTEST_CUT or name in listed:
        return name
    whole = [each for each in listed if each.startswith(name)]
    return whole[0] if len(whole) == 1 else _completed(name)


@lru_cache(maxsize=4096)
def _completed(name: str) -> str:
    if is_place(name):
        return name
    start = _fold(name)
    whole = {country_key(each): each for each in _long_names() if each.startswith(start)}
    return whole.popitem()[1] if len(whole) == 1 else name


def misspelt_country(name: str) -> str | None:
    """Return the country that a name nearly is, if it is none itself."""
    letters = _letters(country_key(name))
    if letters in _english():
        return None
    names = [each for each in _english() if len(each) > 3]
    swapped = [each for each in names if each[0] == letters[:1] and sorted(each) == sorted(letters)]
    near = swapped or get_close_matches(letters, names, n=1, cutoff=0.8)
    return _english()[near[0]] if near else None


def load_names() -> None:
    """Load the names (0.15 s, once). A daemon does so at start, so that no bulletin waits."""
    _translated()


def _territory_beside_state(name: str) -> str | None:
    names = [each for each in _TWO_NAMES.split(anyascii(name), maxsplit=2) if each.strip(" )")]
    if len(names) != 2:
        return None
    one, other = map(country_key, names)
    return one if state_of(one) == other else other if state_of(other) == one else None


def _fold(name: str) -> str:
    return " ".join(re.findall(r"[A-Z0-9]+", anyascii(name).upper())) or name.strip()


def _letters(name: str) -> str:
    """Return what is left of a name without its spacing, punctuation and small words."""
    first, *others = _fold(name).split() or [""]
    # IS alone is Iceland's code.
    words = [first if first == "IS" else _SHORT_FORMS.get(first, first)]
    words += [_SHORT_FORMS.get(word, word) for word in others]
    return "".join(word for word in words if word not in _SMALL_WORDS) or "".join(words)


def _both_ways(name: str) -> list[str]:
    """Return a name in both word orders: ISO writes "Korea, Republic of"."""
    head, comma, tail = name.partition(", ")
    return [_letters(name), _letters(f"{tail} {head}")] if comma else [_letters(name)]


@cache
def _spellings() -> dict[str, list[str]]:
    """Return the English names and the codes of each country, by key."""
    import pycountry

    spellings = {}
    for country in pycountry.countries:
        names = _OTHER_NAMES[country.alpha_2].split(", ") if country.alpha_2 in _OTHER_NAMES else []
        fields = dict(country)
        wanted = ("common_name", "name", "official_name", "alpha_2", "alpha_3")
        names += [fields[field] for field in wanted if field in fields]
        spellings[_fold(names[0])] = names
    return spellings


@cache
def _english() -> dict[str, str]:
    names = ((name, key) for key, names in _spellings().items() for name in names)
    return _parts() | {letters: key for name, key in names for letters in _both_ways(name)}


@cache
def _keys() -> dict[str, str]:
    """Return the key of each country by its ISO alpha-2 code."""
    return {names[-2]: key for key, names in _spellings().items()}


@cache
def _parts() -> dict[str, str]:
    names = ((name, code) for code, listed in _PARTS.items() for name in listed.split(", "))
    return {_letters(name): _keys()[code] for name, code in names}


@cache
def _states() -> dict[str, str]:
    codes = ((code, state) for state, listed in _TERRITORIES.items() for code in listed.split())
    return {_keys()[code]: _keys()[state] for code, state in codes}


@cache
def _long_names() -> list[str]:
    names = [name for names in _spellings().values() for name in names]
    names += [name for listed in _PARTS.values() for name in listed.split(", ")]
    return [folded for name in reversed(names) if len(folded := _fold(name)) > _SHORTEST_CUT]


@cache
def _translated() -> dict[str, str]:
    """Load the names in other languages. It is slow, so English names are tried first."""
    import pycountry

    keys = dict(_english())
    for language in _LANGUAGES.split():
        catalogue = gettext.translation(
            "iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True
        )
        for key, names in _spellings().items():
            for name in names:
                if (translation := catalogue.gettext(name)) != name:
                    for letters in _both_ways(translation):
                        keys.setdefault(letters, key)
    return keys
