"""Country names: one key for all the ways in which rosters and bulletins spell a country."""

import gettext
import re
from difflib import get_close_matches
from functools import cache, lru_cache

from anyascii import anyascii

# What ISO 3166 and its translations lack. The first name is the usual English one.
_OTHER_NAMES = {
    "AE": "United Arab Emirates, UAE",
    "BA": "Bosnia and Herzegovina, Bosnia",
    "BN": "Brunei",
    "CD": "Democratic Republic of the Congo, DR Congo, DRC",
    "CI": "Côte d'Ivoire, Ivory Coast",
    "CV": "Cape Verde, Cap Vert",
    "CZ": "Czechia, Czech Republic",
    "FM": "Micronesia",
    "GB": "United Kingdom, UK, Great Britain, Britain, Gran Bretagna, Grande-Bretagne",
    "GR": "Greece, Hellas, Ellas, Ellada, EL",
    "IE": "Ireland, Eire, Republic of Ireland",
    "KR": "South Korea, Korea",
    "LY": "Libya, Libyan Arab Jamahiriya",
    "MK": "North Macedonia, Macedonia",
    "MM": "Myanmar, Burma",
    "MP": "Northern Mariana Islands, Northern Marianas, CNMI",
    "NL": "Netherlands, Holland, Olanda, Holanda",
    "PN": "Pitcairn, Pitcairn Islands",
    "PS": "Palestine, Palestinian Authority, Palestinian Territories, Gaza, Gaza Strip",
    "RU": "Russia, Russie, Rusia, Russland, Rusya, Россия",
    "SY": "Syria, Syrie, Siria, Syrien, Suriye",
    "TL": "Timor-Leste, East Timor",
    "TR": "Turkey, Republic of Turkey, Turquie, Turchia, Turquía, Türkei, Tuerkiye, Τουρκία",
    "VA": "Vatican, Holy See, Vatican City",
}
_LANGUAGES = "fr es it pt de tr el nl da nb_NO sv fi is et lv lt pl ro bg hr sl sq mt ru uk ar he"
_SMALL_WORDS = {"THE", "OF", "AND"}
_SHORT_FORMS = {"ST": "SAINT", "REP": "REPUBLIC", "FED": "FEDERATION"}
_ARTICLE = re.compile(r"^\s*(?:(?:LA|LE|LES|EL|IL)\s+|L')", re.IGNORECASE)


@lru_cache(maxsize=4096)
def country_key(name: str) -> str:
    """The usual English name in capitals. A name that is no country's folds to itself."""
    # "Grèce (GR)" is Greece, but "Virgin Islands (British)" needs its brackets.
    bare = _ARTICLE.sub("", anyascii(name).partition("(")[0])
    for keys in (_english, _translated):
        for letters in (_letters(name), _letters(bare)):
            if key := keys().get(letters):
                return key
    return _fold(name)


def sort_name(name: str) -> str:
    """For alphabetical order: DE and Deutschland sort where Germany does."""
    return country_key(name)


def is_country(name: str) -> bool:
    """Whether this is a country's English name. Codes do not count: many are words too."""
    letters = _letters(name)
    return len(letters) > 3 and letters in _english()


def misspelt_country(name: str) -> str | None:
    """The country that a name nearly is, if it is none itself."""
    letters = _letters(country_key(name))
    if letters in _english():
        return None
    names = [each for each in _english() if len(each) > 3]
    swapped = [each for each in names if each[0] == letters[:1] and sorted(each) == sorted(letters)]
    near = swapped or get_close_matches(letters, names, n=1, cutoff=0.8)
    return _english()[near[0]] if near else None


def load_names() -> None:
    """Takes 0.15 s, once. A daemon calls it at start, so that no bulletin waits for it."""
    _translated()


def _fold(name: str) -> str:
    return " ".join(re.findall(r"[A-Z0-9]+", anyascii(name).upper())) or name.strip()


def _letters(name: str) -> str:
    """What is left of a name without its spacing, punctuation and small words."""
    words = [_SHORT_FORMS.get(word, word) for word in _fold(name).split()]
    return "".join(word for word in words if word not in _SMALL_WORDS) or "".join(words)


def _both_ways(name: str) -> list[str]:
    """ISO writes "Korea, Republic of" for the Republic of Korea."""
    head, comma, tail = name.partition(", ")
    return [_letters(name), _letters(f"{tail} {head}")] if comma else [_letters(name)]


@cache
def _spellings() -> dict[str, list[str]]:
    """The English names and the codes of each country, by key."""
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
    return {letters: key for name, key in names for letters in _both_ways(name)}


@cache
def _translated() -> dict[str, str]:
    """Slow to load, so only a name that is not English asks for it."""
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
