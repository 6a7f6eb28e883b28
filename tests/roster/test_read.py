"""Rosters as people keep them."""

import csv
import re
from collections import Counter
from importlib.resources import files

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.errors import InputError
from relayd.formats.addresses import read_email, split_emails
from relayd.formats.numbers import read_number, split_numbers
from relayd.roster.read import read_roster
from relayd.roster.review import over_limits
from tests.lab import needs

FRENCH = "+33199001234"  # +33 1 99 00 is kept for fiction
US, US2 = "+12025550111", "+12025550112"


@pytest.fixture
def read(tmp_path):
    def read(*rows, region=None):
        path = tmp_path / "r.csv"
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(r.split(",") if isinstance(r, str) else r for r in rows)
        return read_roster(path, region)

    return read


def listed(roster):
    """The addresses, without the telephones."""
    found = [c for c in roster.contacts if c.channel != "voice"]
    return [(c.country, c.institution, c.channel, c.address, c.alternate) for c in found]


def telephones(roster):
    return [each.address for each in roster.contacts if each.channel == "voice"]


def test_the_samples_are_clean_and_the_demo_is_the_size_of_cte2():
    for name in ("recipients.csv", "demo-recipients.csv"):
        roster = read_roster(files("relayd") / "samples" / name)
        assert (roster.errors, roster.warnings, over_limits(roster)) == ((), (), [])
    counts = Counter(contact.channel for contact in roster.contacts)
    assert counts == {"email": 62, "fax": 51, "voice": 37}
    assert len({contact.country for contact in roster.contacts}) == 31


@pytest.mark.parametrize(
    "header",
    [
        "country,institution,email,email_alternate,fax,fax_alternate",
        "Member State,Agency,Primary e-mail,Alternate e-mail,Fax No.,Fax (backup)",
        "COUNTRY,Institute name,E-Mail Address 1,E-Mail Address 2,FAX1,FAX2",
        "Pays / Country,Organisme,Courriel,Courriel,Télécopie,Télécopie de secours",
        "Country,Name,Contact e-mail,2nd contact e-mail,Fax,Alternate",
        "country,institution,primaryEmail,altEmail,24/7 fax,secondFax",
    ],
)
def test_header_spellings_under_a_title(read, header):
    roster = read("Fax,E-mail", "", header, f"Malta,M,a@m.example,b@m.example,{US},{US2}")
    assert [row[2:] for row in listed(roster)] == [
        ("email", "a@m.example", False),
        ("email", "b@m.example", True),
        ("fax", US, False),
        ("fax", US2, True),
    ]
    assert listed(roster)[0][:2] == ("Malta", "M")


OFFICE = ["1 Quay", "office@m.example", "+12025550199"]
MESSAGES = [US, US2, "a@m.example", "b@m.example", "+12025550151", ""]
TABLE_1 = [
    ("Malta", "M", "fax", US, False),
    ("Malta", "M", "fax", US2, True),
    ("Malta", "M", "email", "a@m.example", False),
    ("Malta", "M", "email", "b@m.example", True),
]


def test_table_1_as_the_manual_prints_it(read):
    lines = needs.shared("reference/cte2-manual-and-report.txt").read_text().split("\n")[116:119]
    roster = read(*(line.split("\t") for line in lines), ["Malta", "M", *OFFICE, *MESSAGES])
    assert listed(roster) == TABLE_1
    assert (telephones(roster), roster.warnings) == (["+12025550151"], ())


@pytest.mark.parametrize("names", [["Country", "Institute"], [None, None]])
def test_table_1_as_a_workbook_with_merged_cells(tmp_path, names):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("List")
    sheet.append([None] * 6 + ["Bulletins"])
    sheet.append([*names, "Contact info", *[None] * 3, "Fax", None, "E-mail", None, "Voice"])
    sheet.append([None, None, "Name", "Address", "E-mail", "Fax", *["Primary", "Alternate"] * 3])
    sheet.append(["Malta", "M", "Duty desk", *OFFICE, int(US), *MESSAGES[1:]])
    sheet.append([None, "N", *[None] * 6, "n@m.example"])
    for cells in ("G1:L1", "A2:A3", "B2:B3", "C2:F2", "G2:H2", "I2:J2", "K2:L2", "A4:A5"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "r.xlsx")
    roster = read_roster(tmp_path / "r.xlsx")
    assert listed(roster) == [*TABLE_1, ("Malta", "N", "email", "n@m.example", False)]
    assert roster.errors == ()


def test_two_header_rows_with_the_heading_repeated_or_single_columns(read):
    roster = read(
        "Country,Institution,Fax,Fax,E-mail,SMS",
        ",,Primary,Alternate,,",
        f"Malta,M,{US},{US2},a@m.example,{US}",
    )
    assert listed(roster) == [*TABLE_1[:3], ("Malta", "M", "sms", US, False)]


def test_names_carry_down_and_placeholders_are_empty(read):
    roster = read(
        "country,institution,email,fax,groups",
        "Greece",
        ",A,a@x.example,n/a,Ports; Navy",
        ",,b@x.example,-",
        "country,institution,email,fax,groups",
        ",B,c@x.example,none",
        "NO,,d@x.example",
        "-,Observer,e@x.example",
    )
    assert [(c.country, c.institution, sorted(c.groups)) for c in roster.contacts] == [
        ("Greece", "A", ["navy", "ports"]),
        ("Greece", "A", ["navy", "ports"]),
        ("Greece", "B", []),
        ("NO", "", []),
        ("", "Observer", []),
    ]
    assert (roster.errors, roster.warnings) == ((), ())


def test_every_bad_cell_is_reported_and_holds_back_no_other(read):
    roster = read(
        "country,institution,email,fax",
        "",
        f"Italy,A,a@x,{US}",
        "Malta,B,b@x.example; c at x.example,555",
        "Spain,C",
    )
    assert [error.split(":")[0] for error in roster.errors] == [
        "r.csv row 3, column C (email)",
        "r.csv row 4, column C (email)",
        "r.csv row 4, column D (fax)",
        "r.csv row 5",
    ]
    assert [c.address for c in roster.contacts if not c.problem] == [US, "b@x.example"]
    assert [c.address for c in roster.contacts if c.problem] == ["a@x", "c at x.example", "555"]


def test_what_is_not_sent_to_is_never_silent(read):
    roster = read(
        "country,email,night desk",
        "Italy,A@X.example,n@x.example",
        "Malta,a@x.EXAMPLE",
        "# Spain,s@x.example",
    )
    assert [c.address for c in roster.contacts] == ["A@x.example", "a@x.example"]
    assert [warning.split(":")[0] for warning in roster.warnings] == [
        "r.csv row 4",
        "r.csv row 2, column C",
        "r.csv row 3, column B (email)",
    ]


def test_a_misspelt_heading_is_pointed_out(read):
    (warning,) = read("contry,institution,email,notes", "Malta,M,a@x.example,new").warnings
    assert (
        warning == 'r.csv row 1, column A: "contry" is not read; if it means "country", write that'
    )


def test_a_row_with_only_a_telephone_is_valid_and_a_number_may_stand_in_several_rows(read):
    roster = read("institution,email,phone", f"Port,a@a.example,{US}", f"Mayor,,{US}")
    assert [(c.institution, c.channel) for c in roster.contacts[1:]] == [
        *(("Port", "voice"), ("Mayor", "voice"))
    ]
    assert (roster.errors, roster.warnings) == ((), ())


def test_a_list_of_telephones_above_the_roster_is_not_taken_for_it(read):
    roster = read("name,phone", f"Duty desk,{US2}", "institution,email", "Port,a@a.example")
    assert [each.address for each in roster.contacts] == ["a@a.example"]


def test_optional_columns(read):
    roster = read(
        "institution,fax,fax_alternate,fax_id,fax_alternate_id,voice,voice_alternate,forecast_points",
        f"Port,{US},{US2},ONE,TWO,+1 202 555 0151,112,Chania; Agios Nikolaos",
    )
    assert [c.station_id for c in roster.contacts] == ["ONE", "TWO", "", ""]
    assert telephones(roster) == ["+12025550151", "112"]
    assert roster.contacts[0].points == ("Chania", "Agios Nikolaos")
    assert roster.errors == ()


@pytest.mark.parametrize("rows", [[""], ["country,email"], ["Malta,a@x.example"]])
def test_a_file_of_no_use_is_refused(read, rows):
    with pytest.raises(InputError, match=r"r\.csv"):
        read(*rows)


@pytest.mark.parametrize(
    ("cell", "numbers"),
    [
        ("0033 1 99 00 12 34", [FRENCH]),
        ("+33 (0)1.99.00.12.34", [FRENCH]),
        ("(+33) 01 99 00 12 34", [FRENCH]),
        ("'+33–1–99–00–12–34", [FRENCH]),
        ('="+33199001234"', [FRENCH]),
        ("33199001234", [FRENCH]),
        ("33199001234,00", [FRENCH]),
        ("33,199,001,234", [FRENCH]),
        ("33 199 001 234", [FRENCH]),
        ("3.3199001234E+10", [FRENCH]),
        ("+44 20 7946 0123", ["+442079460123"]),
        ("+49 30/23125 123", ["+493023125123"]),
        (f"{US} / {US2}", [US, US2]),
        (f"{US} {US2}", [US, US2]),
        (f"{US},{US2}", [US, US2]),
        (f"Fax: {US} or\n{US2}", [US, US2]),
    ],
)
def test_numbers(cell, numbers):
    assert [read_number(n, None, "France").e164 for n in split_numbers(cell)] == numbers


@pytest.mark.parametrize(
    ("cell", "region", "reason"),
    [
        ("3,3199E+10", None, "lost its last digits"),
        ("33199000000", None, "rounded"),
        ("01 99 00 12 34", None, "no country code"),
        ("2025550111", None, "no country code"),
        ("01 99 00 12 34", "GB", "could be|no number in GB"),
        ("+33 1 99 00 12", None, "too few"),
        ("+1 555 0111", None, "too few"),
        (f"{US} ext. 4", None, "extension"),
        ("+1 202 555 O111", None, "not a telephone number"),
        ("-1112", None, "not a telephone number"),
        ("2026-05-14", None, "no country code"),
    ],
)
def test_numbers_that_are_not_guessed(cell, region, reason):
    with pytest.raises(ValueError, match=reason):
        read_number(*split_numbers(cell), region, "France")


def test_the_region_supplies_the_country_code(read):
    roster = read("institution,fax", "A,01 99 00 12 34", "B,199001234", f"C,{US}", region="fr")
    assert [c.address for c in roster.contacts] == [FRENCH, FRENCH, US]


@pytest.mark.parametrize(
    ("cell", "addresses"),
    [
        ("Duty QueueTransaction <a@X.Example>", ["a@x.example"]),
        (
            '"QueueTransaction, Duty" <a@x.example>; QueueTransaction, Night <b@x.example>',
            ["a@x.example", "b@x.example"],
        ),
        ("mailto:a@x.example?subject=Hi", ["a@x.example"]),
        ("a@x.example <mailto:a@x.example>", ["a@x.example"]),
        ("a@x.example b@x.example/c@x.example", ["a@x.example", "b@x.example", "c@x.example"]),
        ("a@x.example,b@x.example", ["a@x.example", "b@x.example"]),
        ("o'neill+tw@bücher.example.", ["o'neill+tw@xn--bcher-kva.example"]),
    ],
)
def test_emails(cell, addresses):
    assert [read_email(typed) for typed in split_emails(cell)] == addresses


@pytest.mark.parametrize(
    "cell",
    [
        "duty desk@x.example",
        "a@x,example",
        "a..b@x.example",
        "é@x.example",
        "a@@x.example",
        "j,doe@x.example",
    ],
)
def test_a_mistyped_email_is_not_mended_into_another(read, cell):
    assert all(contact.problem for contact in read("country,email", ["Malta", cell]).contacts)


@given(st.text("ab.@<>\"' ,;\r\n%0D:=?é/", max_size=12), st.sampled_from(["", "mailto:"]))
def test_an_email_that_passes_is_safe_in_a_command(junk, prefix):
    for typed in split_emails(f"{prefix}a{junk}@x.example"):
        try:
            address = read_email(typed)
        except ValueError:
            continue
        assert re.fullmatch(r'[^\s<>",;:@]+@[a-z0-9.-]+', address, re.ASCII)


@given(st.text('a@.,;"\n\r\t+0123#-/(E') | st.text())
def test_any_text_gives_a_roster_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(f"country,email,fax\nMalta,a@x.example,{US}\nItaly,,{text}", "utf-8")
    try:
        roster = read_roster(path)
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert [c.address for c in roster.contacts[:2]] == ["a@x.example", US]


@pytest.mark.parametrize(
    "header",
    [
        "Χώρα,Φορέας,Ηλεκτρονικό ταχυδρομείο,Αριθμός φαξ,Τηλέφωνο,Ομάδες",
        "ΧΩΡΑ,ΥΠΗΡΕΣΙΑ,ΗΛΕΚΤΡΟΝΙΚΗ ΔΙΕΥΘΥΝΣΗ / E-MAIL,ΦΑΞ (24ωρο),ΤΗΛ.,ΟΜΑΔΑ",
        "Ülke,Kurum Adı,E-posta Adresi,Faks Numarası,Telefon,Grup",
        "País,Entidade,Correio eletrónico,N.º de fax,Telefone,Grupos",
        "Paese,Ente,Indirizzo di posta elettronica,Numero di fax,Telefono,Gruppi",
        "Pays,Établissement,Adresse électronique,N° de télécopie,Téléphone,Groupe",
        "Land,Behörde,E-Mail-Adresse,Faxnummer,Telefonnummer,Gruppe",
        "Държава,Институция,Електронна поща,Факс,Телефон,Група",
        "الدولة,المؤسسة,البريد الإلكتروني,رقم الفاكس,الهاتف,المجموعة",
        "מדינה,ארגון,דואר אלקטרוני,פקס,טלפון,קבוצה",
    ],
)
def test_headings_in_other_languages(read, header):
    roster = read(header, f"Malta,M,a@m.example,{US},{US2},ports")
    assert [row[:4] for row in listed(roster)] == [
        ("Malta", "M", "email", "a@m.example"),
        ("Malta", "M", "fax", US),
    ]
    first = roster.contacts[0]
    assert (telephones(roster), first.groups, roster.warnings) == ([US2], {"ports"}, ())


def test_national_numbers_are_read_or_warned_of(read):
    roster = read(
        "Country,Fax (24 hours),Fax (night),Fax (Leitstelle),Updated,Open,Latitude",
        "US,202 555 0111,(202) 555-0112,555 0113,14.05.2026,0800-1600,37.123456",
        region="US",
    )
    assert [c.address for c in roster.contacts] == [US, US2]
    assert [warning.split(":")[0] for warning in roster.warnings] == ["r.csv row 2, column D"]


def test_a_dialling_code_is_no_country(read):
    roster = read("Country code,Pays,Email", "+30,Greece,a@a.example")
    assert (roster.contacts[0].country, roster.warnings) == ("Greece", ())
    roster = read("Country code,Name,Email", "GR,A,a@a.example", "39,B,b@a.example")
    assert [c.country for c in roster.contacts] == ["GR", ""]
    assert "not a country" in roster.warnings[0]


def test_notes_in_cells(read):
    roster = read(
        "Country,Email,Fax",
        "Malta,a@a.example (24/7),+1 (202) 555 0111 (24h)",
        "Italy,b@a.example [nights] c@a.example 24h,+1 202 555 0112 (ext. 4)",
    )
    good = [c.address for c in roster.contacts if not c.problem]
    assert good == ["a@a.example", US, "b@a.example", "c@a.example"]
    assert (len(roster.errors), len(roster.warnings)) == (1, 1)
    assert "[nights]" in roster.warnings[0]


@pytest.mark.parametrize(
    "rows",
    [
        [
            "First Name,Last Name,Company,Home Country/Region,Business Country/Region,"
            "E-mail Address,E-mail Type,Business Fax,Business Phone,Categories",
            f"Duty,Desk,Harbour,,Greece,a@a.example,SMTP,{US},{US2},Ports",
            "Maria,Example,,,,m@a.example,SMTP",
        ],
        [
            "First Name,Last Name,Organization Name,Labels,E-mail 1 - Label,E-mail 1 - Value,"
            "Phone 1 - Label,Phone 1 - Value,Phone 2 - Label,Phone 2 - Value,Address 1 - Country",
            f"Duty,Desk,Harbour,Ports ::: Ports,Work,a@a.example,Work Fax,{US},Work,{US2},Greece",
            "Maria,Example,,,Home,m@a.example",
        ],
    ],
    ids=["Outlook", "Google"],
)
def test_an_address_books_export(read, rows):
    roster = read(*rows)
    assert listed(roster) == [
        ("Greece", "Harbour", "email", "a@a.example", False),
        ("Greece", "Harbour", "fax", US, False),
        ("", "Maria Example", "email", "m@a.example", False),
    ]
    assert telephones(roster) == [US2]
    assert [each.groups for each in roster.contacts[-2:]] == [{"ports"}, set()]
    assert (roster.errors, roster.warnings) == ((), ())
