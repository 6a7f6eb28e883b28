import codecs
import random
from datetime import UTC, datetime

import pytest

from relayd.bulletin.decode import decode, known_encoding
from relayd.bulletin.parse import parse
from relayd.errors import InputError

GREEK = "Προειδοποίηση για τσουνάμι στην Κρήτη. Άμεση απομάκρυνση από τις ακτές.\n"
TURKISH = "Tsunami uyarısı: Muğla, İzmir, Kuşadası ve Çanakkale kıyıları\n"
FRENCH = "Alerte à Sète et à l'Île Rousse: évacuez la côte, séisme en Méditerranée\n"


@pytest.mark.parametrize("text", [GREEK, TURKISH, "TSUNAMI\n"])
@pytest.mark.parametrize("bom", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_read_for_sure(text, bom, encoding):
    assert decode((bom + text).encode(encoding)) == (text, "")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[(GREEK, page) for page in ("cp1253", "iso8859-7", "cp737")],
        *[(TURKISH, page) for page in ("cp1254", "cp857")],
        *[(FRENCH, page) for page in ("cp1252", "cp850", "mac-roman")],
        *[("España, Cádiz, São Miguel\n", page) for page in ("cp1252", "cp850", "mac-roman")],
        ("Türkiye,Kandilli\n", "cp1252"),
        ("Türkiye,Kandilli\n", "cp850"),
        ("TÜRKİYE - MUĞLA\n", "cp1254"),
        ("ΕΛΛΑΔΑ - ΧΑΝΙΑ\n", "cp1253"),
        ("Угроза цунами для побережья\n", "cp1251"),
    ],
)
def test_a_code_page_is_guessed_and_said_to_be(text, encoding):
    decoded, name = decode(text.encode(encoding))
    assert decoded == text
    assert name


@pytest.mark.parametrize(
    "text",
    [
        "BMKG TSUNAMI WARNING\n",
        "MZ,INAM,duty@inam.example\n",
        "\x01\r\r\n001\r\r\nTSUNAMI WATCH\r\r\n\x03",
        "\x01\r\r\n001\r\r\n" + "TSUNAMI WATCH\r\r\n" * 50 + "\x03",
        "TSUNAMI\x07 WATCH\n",
        "TSUNAMI WATCH\n" * 20_000 + GREEK,
    ],
    ids=["like a bitmap", "like a program", "short frame", "long frame", "noise", "late Greek"],
)
def test_odd_but_plain_text_is_neither_refused_nor_called_a_guess(text):
    assert decode(text.encode()) == (text, "")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[("DENMARK - NORDØ, BLÅVAND\n", page) for page in ("cp1252", "cp850", "mac-roman")],
        *[("LOCATION – OPEN SEA\n", page) for page in ("cp1252", "mac-roman")],
        *[("Profondità 20 km, località Forlì\n", page) for page in ("cp1252", "cp850")],
        ("L’allerta è “rossa”: 37.5°N\n", "Windows-1252"),
        ("تحذير من تسونامي على ساحل البحر\n", "cp1256"),
        ("אזהרת צונאמי בחופי הים התיכון\n", "cp1255"),
        ("ΧΑΝΙΑ\n", "IBM869"),
    ],
)
def test_where_too_few_letters_tell_the_warning_leads_to_a_named_encoding(text, encoding):
    raw, now = text.encode(encoding), datetime(2030, 1, 1, tzinfo=UTC)
    assert any("--encoding" in warning for warning in parse(raw, now).warnings)
    settled = parse(raw, now, encoding)
    assert settled.text == text
    assert not any("--encoding" in warning for warning in settled.warnings)


def test_a_wrong_encoding_is_pointed_out():
    with pytest.raises(InputError, match="not utf-8 text; name its true encoding"):
        decode(GREEK.encode("cp1253"), "UTF8")


@pytest.mark.parametrize(
    "name", ["klingon", "", "a\0", "base64", "rot13", "idna", "unicode_escape", "undefined"]
)
def test_only_a_text_encoding_can_be_named(name):
    with pytest.raises(InputError, match="is not a text encoding; give a name such as"):
        known_encoding(name)


@pytest.mark.parametrize(
    ("raw", "named"),
    [
        (b"%PDF-1.7\nplain words", "PDF"),
        (b"PK\x03\x04word/", "docx"),
        (codecs.BOM_UTF8 + b"{\\rtf1 TSUNAMI}", "RTF"),
        (random.Random(1).randbytes(4000), "binary"),
        (bytes(100), "binary"),
    ],
    ids=["pdf", "docx", "rtf", "noise", "zeros"],
)
def test_what_is_not_text_is_refused_with_the_cure(raw, named):
    with pytest.raises(InputError, match=f"{named}.*save it as plain text"):
        decode(raw)
