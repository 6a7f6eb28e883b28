import pycountry
import pytest

from relayd.bulletin.countries import country_key, sort_name
from relayd.bulletin.model import Level
from tests.bulletin.samples import WATCH, at, read, threats

SPELLINGS = {
    "TURKEY": "Türkiye|TÜRKİYE|turkiye|TR|tur|Turquie|Republic of Turkey",
    "RUSSIA": "Russian Federation|Russian Fed.|RU|Fédération de Russie|Россия",
    "UNITED KINGDOM": "UK|U.K.|GB|Great Britain|Royaume-Uni|UNITED_KINGDOM|UnitedKingdom",
    "CAPE VERDE": "Cabo Verde|Cap-Vert|CPV",
    "SYRIA": "Syrian Arab Republic|Syrie",
    "NETHERLANDS": "The Netherlands|NLD|Pays-Bas|Nederland|Kingdom of the Netherlands",
    "GREECE": "Ελλάδα|ΕΛΛΑΔΑ|Hellas|Grèce|Grecia|la Grèce|Hellenic Republic|Greece (GR)",
    "SPAIN": "España|Espagne|Spagna| spain ",
    "CROATIA": "Hrvatska",
    "SOUTH KOREA": "Republic of Korea|Korea (the Republic of)",
    "NORTH KOREA": "Korea (Democratic People's Republic of)",
    "MOROCCO": "Maroc|Marruecos",
    "ATLANTIS NORTH": "Atlantis  north",
}


@pytest.mark.parametrize(("key", "names"), SPELLINGS.items())
def test_all_spellings_share_a_key(key, names):
    assert {name: country_key(name) for name in names.split("|")} == dict.fromkeys(
        names.split("|"), key
    )


def test_no_two_countries_share_a_key():
    keys = [{country_key(c.name), country_key(c.alpha_2)} for c in pycountry.countries]
    assert all(len(key) == 1 for key in keys)
    assert len(set.union(*keys)) == len(keys)


def test_a_code_sorts_where_its_country_does():
    assert sorted(["GB", "ES", "Greece", "DE", "HR"], key=sort_name) == [
        *("HR", "DE", "Greece", "ES", "GB")
    ]


def test_a_country_has_its_worst_level_and_the_first_arrival_at_that_level():
    assert threats(read(WATCH)) == {
        "GREECE": (Level.WATCH, at("2031-12-31 23:59")),
        "UNITED KINGDOM": (Level.WATCH, at("2032-01-01 00:20")),
        "GUINEA BISSAU": (Level.ADVISORY, at("2032-01-01 04:10")),
        "MALTA": (Level.INFORMATION, None),
    }


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("CHUUK", "FM"),
        ("Portugal (Azores)", "PT"),
        ("SABA", "BQ"),
        ("SINT MAARTEN", "SX"),
        ("France (Martinique)", "MQ"),
        ("Martinique, France", "MQ"),
        ("UK - Anguilla", "AI"),
        ("Netherlands (Bonaire)", "BQ"),
        ("Francia (Guadalupe)", "GP"),
        ("France (CENALT)", "FR"),
        ("MARSHALL IS.", "MH"),
        ("US VIRGIN ISLANDS", "VI"),
    ],
)
def test_a_part_keys_to_its_country_and_a_territory_to_itself(name, code):
    assert country_key(name) == country_key(code)
