"""Tells a provider's separately numbered products apart, and reads its ids for the event.

A product that is split in two only costs a message that could have been replaced. Two that are
merged lose warnings. So any sign of another product gives another key.
"""

import re
from collections import Counter

from relayd.bulletin.heading import Heading
from relayd.bulletin.masthead import NTWC, PTWC, Masthead

# The places of the products that are about one place only.
REGIONS = {
    "hawaii": ("HAWAII",),
    "guam": ("GUAM", "CNMI"),
    "samoa": ("AMERICAN SAMOA",),
    "puerto-rico": ("PUERTO RICO", "US VIRGIN ISLANDS", "BRITISH VIRGIN ISLANDS"),
}
# The US centres' products: the last letters of the id line, and the headings.
_US_PRODUCTS = {
    "pacific": "PAC WEPA40 WEPA42",
    "hawaii": "HWX WEHW40 WEHW42 SEHW70",
    "caribbean": "CAX WECA41 WECA43",
    "puerto-rico": "CAR WECA40 WECA42",
    "guam": "GUM WEGM40 WEGM42",
    "samoa": "PPG WEZS40 WEZS42",
    "segmented": "WCA WEPA41",
    "public": "AK1 WEAK51 WEAK53",
}
US_KEYS = {code: key for key, codes in _US_PRODUCTS.items() for code in codes.split()}
# What shows the product at the top of an email, which has neither. The first that fits counts.
_SIGNS = {
    PTWC: {
        "guam": r"\b[AP]M CHST\b|\nGUZ\d",
        "samoa": r"\b[AP]M SST\b|\n(?:ASZ|PSZ)\d",
        "puerto-rico": r"\b[AP]M AST\b|\nPRZ\d",
        "hawaii": r"\b[AP]M HST\b|\nHIZ\d|\nSUBJECT - ",
        "caribbean": r"CARIBE[ -]?(?:EWS|WAVE)|(?:FOR|BORDERING)\sTHE\sCARIBBEAN",
        "indian": r"(?:OF|BORDERING)\sTHE\sINDIAN\sOCEAN",
        "pacific": r"PACIFIC\sTSUNAMI\sWARNING\sAND|BORDERING\sTHE\sPACIFIC|\.\.\. ?PTWC ",
    },
    NTWC: {"public": r"PUBLIC TSUNAMI|INFORMATION STATEMENT", "segmented": r"\.PAAQ\.TS\."},
}
_US_ID = re.compile(r"^ *(?:TSU|TIB|EQI)([A-Z0-9]{3}) *$", re.MULTILINE)
# The Indian Ocean's id line: product, origin date and time, message number.
_SERIAL = re.compile(r"\b([A-Z]{2,12}(?:-[A-Z]{2,12}){0,3})-(\d{8}-\d{4})-\d{3}\b")
_LABELLED = re.compile(r"PRODUCT(?: ID| CODE)? *[:=] *([A-Z0-9][A-Z0-9_ -]{0,30})")
_NATIONAL = re.compile(r"\b(?:NATIONALE?|NAZIONALE|NACIONAL|ULUSAL|ETHNIK[IO]|DOMESTIC)\b")
# Words of a title that change from one message of a series to the next.
_ORDINARY = frozenset(
    [
        "TSUNAMI",
        "MESSAGE",
        "BULLETIN",
        "STATEMENT",
        "NUMBER",
        "NO",
        "EXERCISE",
        "EXCERCISE",
        "DRILL",
        "TEST",
        "COMMUNICATION",
        "COMMUNICATIONS",
        "WARNING",
        "WATCH",
        "ADVISORY",
        "INFORMATION",
        "THREAT",
        "ALERT",
        "INITIAL",
        "ONGOING",
        "FINAL",
        "END",
        "OF",
        "CANCELLATION",
        "CORRECTED",
        "CORRECTION",
        "AMENDED",
        "UPDATE",
        "UPDATED",
        "SUPPLEMENT",
        "THE",
        "NEAM",
        "SUBJECT",
    ]
)
_LANGUAGES = {
    "": "THE AND THIS OF FOR WITH ARE ISSUED EARTHQUAKE ORIGIN APPLIES NUMBER",
    "es": "EL LOS LAS MENSAJE BOLETIN AVISO EMITIDO TERREMOTO Y ESTA SISMO HORA",
    "fr": "LES POUR EST CETTE ALERTE SEISME EMIS AUX DES HEURE ET",
    "it": "IL DI MESSAGGIO ALLERTA MAREMOTO DELLA CHE SISMA ORIGINE INVIATO",
    "pt": "MENSAGEM NAO UMA DOS AO ONDAS ORIGEM EM SAO",
    "de": "DER DIE UND FUR NICHT MELDUNG WARNUNG ERDBEBEN",
    "tr": "VE ICIN BU BIR MESAJI MESAJ DEPREM UYARISI",
    "el": "KAI GIA TIS TOY MINYMA SEISMOS TSOYNAMI",
    "id": "DAN YANG GEMPA PERINGATAN DINI UNTUK",
}
_LANGUAGE_OF = {word: code for code, words in _LANGUAGES.items() for word in words.split()}
_VTEC = re.compile(r"/[OTEX]\.[A-Z]{3}\.([A-Z]{4}\.TS\.[WAY]\.\d{4})\.")
_EVENT_ID = re.compile(
    r"EVENT[ _-]?(?:ID|IDENTIFIER)\b[ :=#-]{1,20}((?=[A-Z_/.:-]{0,40}\d)[A-Z0-9][\w/.:-]{0,60})"
)
_TOP = 900  # characters: the masthead and the notice under it


def read_product(top: Masthead, heading: Heading | None, lines: str) -> str:
    """A key for the series; empty for a provider's ordinary product. `lines` are in capitals."""
    start = lines[:_TOP]
    if top.provider in _SIGNS:
        parts = [_us_product(top.provider, heading, start)]
    else:
        ids = (form.search(start, 0, 400) for form in (_US_ID, _SERIAL, _LABELLED))
        parts = [found[1] for found in ids if found]
        parts += ["national"] if _NATIONAL.search(top.name) else []
        if top.number is not None and (numbered := re.match(r"\D*(?=\d)", top.name)):
            words = re.findall("[A-Z]+", _NATIONAL.sub("", numbered[0]))
            parts += [word for word in words if word not in _ORDINARY][:4]
    return "-".join("-".join([*parts, _language(start)]).lower().replace("-", " ").split())


def read_event_ids(lines: str, product: str, year: int) -> tuple[str, ...]:
    # One office counts its VTEC events apart for each product, and afresh each year.
    ids = [f"{product}/{vtec}/{year}".lstrip("/") for vtec in _VTEC.findall(lines)]
    ids += [found.rstrip(".:-") for found in _EVENT_ID.findall(lines)]
    if serial := _SERIAL.search(lines, 0, 400):
        ids.append(f"{serial[1]}-{serial[2]}")
    return tuple(dict.fromkeys(ids))


def _us_product(provider: str, heading: Heading | None, start: str) -> str:
    if found := _US_ID.search(start, 0, 200):
        return US_KEYS.get(found[1], found[1])
    # Another centre that passes the text on gives it a heading of its own.
    if heading and heading.cccc in ("PHEB", "PAAQ"):
        return US_KEYS.get(heading.ttaaii, heading.ttaaii)
    start = re.sub(r" *+\n\s*+", "\n", " ".join(filter(None, start.split(" "))))
    return next((key for key, sign in _SIGNS[provider].items() if re.search(sign, start)), "")


def _language(start: str) -> str:
    """Empty for English, and where too little tells."""
    if stated := re.search(r"\nLANGUAGE ?[-:] ?([A-Z]{2,3}) *\n", start):
        return "" if stated[1] == "EN" else stated[1]
    votes = Counter(_LANGUAGE_OF[word] for word in start.split() if word in _LANGUAGE_OF)
    return next((code for code, count in votes.most_common(1) if count > max(votes[""], 1)), "")
