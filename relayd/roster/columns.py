"""Finds what each column of a roster holds, from a header of one row or two."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property

from relayd.channels.registry import SPECS
from relayd.channels.spec import RosterColumn
from relayd.roster.table import HEADER_WITHIN, Row, Table, spelt, words

# The words of a roster's headings in the languages of the NEAM countries, split by commas.
# A channel's English headings are in its `RosterColumn`. Case, accents and script do not count.
_KINDS = {
    "country": """
        country, countries, member state, member states, nation, country code, country territory,
        country or territory, country region, pays, état membre, país, estado miembro, paese,
        nazione, stato membro, χώρα, κράτος, κράτος μέλος, ülke, land, staat, maa, riik, valsts,
        šalis, kraj, państwo, țară, država, zemlja, shteti, pajjiż, държава, страна, країна,
        ქვეყანა, الدولة, البلد, מדינה""",
    "institution": """
        institution, institutions, institute, agency, organisation, organization, authority, centre,
        center, recipient, company, twfp, ntwc, focal point, institution abbreviation,
        institution acronym, organisme, établissement, société, destinataire, institución,
        organismo, organización, entidad, destinatario, instituição, entidade, organização, ente,
        istituzione, organizzazione, φορέας, υπηρεσία, οργανισμός, αποδέκτης, παραλήπτης, kurum,
        kuruluş, behörde, einrichtung, empfänger, firma, instelling, organisatie, myndighed,
        myndighet, organisasjon, institusjon, organisaatio, viranomainen, stofnun, asutus, iestāde,
        įstaiga, institucija, instytucja, instituție, ustanova, institucioni, istituzzjoni,
        институция, организация, учреждение, установа, організація, ორგანიზაცია, المؤسسة, الجهة,
        ארגון, מוסד""",
    "email": """
        adresse électronique, courrier électronique, correio eletrónico, correio electrónico,
        correio, posta elettronica, ηλεκτρονικό ταχυδρομείο, ηλεκτρονικού ταχυδρομείου,
        ηλεκτρονική διεύθυνση, ηλ. ταχυδρομείο, ηλ. διεύθυνση, elektronik posta, e-post,
        e-postadress, e-postadresse, e-mailadres, e-mailadresse, mailadresse, sähköposti,
        sähköpostiosoite, netfang, e-pasts, el. paštas, poczta elektroniczna, e-pošta,
        posta elektronike, posta elettronika, имейл, електронна поща, ел. поща, электронная почта,
        эл. почта, електронна пошта, ელფოსტა, البريد الإلكتروني, بريد إلكتروني, דוא"ל,
        דואר אלקטרוני""",
    "fax": """
        φαξ, τηλεομοιοτυπία, τηλεομοιότυπο, belgegeçer, faxnummer, telefaks, faksi, fakss, faksas,
        факс, ფაქსი, فاكس, الفاكس, פקס""",
    "sms": "смс, kısa mesaj, رسالة نصية, מסרון",
    "voice": """
        voice, phone, phones, telephone, tel, mobile, mobile phone, voice phone, portable, teléfono,
        móvil, telefone, telemóvel, cellulare, τηλέφωνο, τηλέφωνα, τηλεφώνου, τηλ, κινητό, telefon,
        telefonu, cep, telefonnummer, mobil, handy, telefoon, telefoonnummer, puhelin, sími,
        tālrunis, telefonas, telefoni, телефон, ტელეფონი, هاتف, الهاتف, טלפון""",
    "fax_id": "fax id, fax station id, station id, fax id code, csid",
    "groups": """
        groups, group, group membership, groupe, groupes, grupo, grupos, gruppo, gruppi, ομάδα,
        ομάδες, grup, gruplar, gruppe, gruppen, grupper, grupp, groep, groepen, ryhmä, ryhmät,
        hópur, rühm, grupa, grupe, grupė, grupy, grupuri, skupina, grupi, група, групи, группа,
        группы, ჯგუფი, المجموعة, المجموعات, קבוצה, קבוצות""",
    "forecast_points": """
        forecast points, forecast point, points, points de prévision, puntos de pronóstico,
        puntos de previsión, pontos de previsão, punti di previsione, σημεία πρόγνωσης,
        σημείο πρόγνωσης, σημεία πρόβλεψης, tahmin noktaları, tahmin noktası, vorhersagepunkte""",
}
_PRIMARY_WORDS = """
    primary, main, principal, principale, first, prim, 1, st, primario, κύριο, κύρια, κύριος,
    birincil, основной, основен"""
_ALTERNATE_WORDS = """
    alt, backup, reserve, spare, other, additional, secours, 2, 3, 4, 5, 6, nd, rd, secundario,
    reserva, riserva, εναλλακτικό, εναλλακτική, εναλλακτικός, εφεδρικό, yedek, ikincil, ersatz,
    rezervă, zapasowy, резервный, резервен, بديل, البديل, חלופי"""
# Words that do not change what a column holds.
_FILLER_WORDS = """
    address, addresses, number, numbers, num, nr, n, no, s, message, messages, name, of, for,
    tsunami, warning, alert, duty, emergency, 24, 7, x, h, hr, hrs, hour, hours, night, day,
    weekend, optional, required, business, work, home, value, adresse, numéro, de, du, di, do, da,
    dirección, endereço, indirizzo, nome, nombre, αριθμός, αρ, διεύθυνση, ώρο, adres, adresi,
    adresa, numarası, adı, nº, n°, o, nummer, numer, număr, broj, адрес, номер,
    رقم, מספר"""
# A column with just this heading names the institution, if no other does.
_NAME_WORDS = """
    name, nom, nome, nombre, όνομα, ονομασία, επωνυμία, ad, adı, naam, navn, namn, nimi, nazwa"""

# What only the address books of Outlook and Google write.
_EXPORT_WORDS = "business country region, e-mail 1 value, phone 1 value, e-mail display name"
_EXPORT_GROUPS = ("categories", "labels")
_PERSON_WORDS = "first name, given name, last name, family name, second name"
_CONTACT_WORDS = """
    contact, contacts, contact name, contact names, contact person, contact persons, person,
    name of contact, name of contact person, point of contact, full name, responsible person,
    personne de contact, personne à contacter, nom du contact, interlocuteur, responsable,
    nom et prénom, contacto, persona de contacto, nombre de contacto, nombre del contacto, contato,
    pessoa de contacto, nome do contacto, responsável, contatto, referente, nome referente,
    persona di contatto, persona di riferimento, responsabile, nome e cognome, υπεύθυνος,
    υπεύθυνος επικοινωνίας, ονοματεπώνυμο, επαφή, όνομα επαφής, ilgili kişi, irtibat kişisi,
    yetkili, yetkili kişi, ad soyad, adı soyadı, kontakt, ansprechpartner, ansprechperson,
    kontaktperson, contactpersoon, yhteyshenkilö, tengiliður, kontaktisik, kontaktpersona,
    kontaktinis asmuo, osoba kontaktowa, persoană de contact, kontakt osoba, kontaktna oseba,
    personi i kontaktit, persuna ta' kuntatt, лице за контакт, контактное лицо, контактна особа,
    საკონტაქტო პირი, جهة الاتصال, الشخص المسؤول, איש קשר"""

CONTACT = "contact"  # the whole name of the person to ask for
CONTACT_INFO = "contact_info"  # where the office is reached by day; no bulletin goes there
PERSON = "person"  # a first or last name

_ALTERNATE = re.compile(r"alternat\w*|second\w*")
_ADDRESS = re.compile(r"\S@\S|\d(?:[-‐–./ ()]{0,3}\d){6}")
# What has as many digits as a telephone number: dates, hours, positions.
_NO_NUMBER = re.compile(
    r"(?<![\d.-])(?:(?:19|20)\d\d([-./])\d\d?\1\d\d?|\d\d?([-./])\d\d?\2(?:19|20)\d\d"
    r"|(?:19|20)\d\d ?[-–/] ?20\d\d|[012]?\d[.:]?[03]0 ?[-–] ?[012]?\d[.:]?[03]0"
    r"|-?\d{1,3}\.\d+)(?![\d.-])"
)


@dataclass(frozen=True)
class Column:
    index: int
    kind: str  # a channel's name, a key of _KINDS, CONTACT, CONTACT_INFO or PERSON
    alternate: bool = False

    @property
    def label(self) -> str:
        return f"{self.kind}_alternate" if self.alternate else self.kind


@dataclass(frozen=True)
class Layout:
    header: tuple[Row, ...]
    columns: tuple[Column, ...]
    body: tuple[Row, ...]

    @cached_property
    def exported(self) -> bool:
        """Whether it comes from an address book, where no row continues the one above."""
        return _is_export(self.header[-1])

    def of(self, *kinds: str) -> list[Column]:
        return [column for column in self.columns if column.kind in kinds]


def channels() -> dict[str, RosterColumn]:
    """Return the channels whose addresses are in the roster."""
    return {name: spec.column for name, spec in SPECS.items() if spec.column}


def _listed(text: str) -> frozenset[str]:
    return frozenset(map(spelt, text.split(",")))


_PRIMARIES, _ALTERNATES = _listed(_PRIMARY_WORDS), _listed(_ALTERNATE_WORDS)
_FILLERS, _NAMES = _listed(_FILLER_WORDS), _listed(_NAME_WORDS)
_PERSONS, _EXPORT_MARKS = _listed(_PERSON_WORDS), _listed(_EXPORT_WORDS)
_CONTACTS = _listed(_CONTACT_WORDS)
_HEADINGS = {
    "".join(word for word in words(heading) if word not in _FILLERS): kind
    for kind, listed in _KINDS.items()
    for heading in listed.split(",")
}


def _kind(heading: str) -> str | None:
    """Return the kind of column that a `spelt` heading stands for."""
    return _channel_headings().get(heading) or _HEADINGS.get(heading)


def _channel_headings() -> dict[str, str]:
    return {word: name for name, it in channels().items() for word in (name, *it.headings.split())}


def looks_like_address(cell: str) -> bool:
    """Return whether a cell holds an email address, or seven digits as a number may have."""
    return bool(_ADDRESS.search(cell if "+" in cell else _NO_NUMBER.sub(";", cell)))


def probably_meant(label: str) -> str | None:
    """Return the kind of column that an unknown heading nearly spells."""
    near = get_close_matches(spelt(label), [*_HEADINGS, *_channel_headings()], n=1, cutoff=0.82)
    return _kind(near[0]) if near else None


def find_layout(table: Table, kinds: Collection[str]) -> Layout | None:
    """Find the first header that names the recipients and one of these kinds of address."""
    rows = table.rows
    for index, row in enumerate(rows[:HEADER_WITHIN]):
        headers: list[tuple[tuple[Row, ...], list[Column]]] = [((row,), _one_row(row))]
        if index + 1 < len(rows) and _is_lower_row(rows[index + 1]):
            headers.insert(0, ((row, rows[index + 1]), _two_rows(row, rows[index + 1])))
        for header, columns in headers:
            layout = Layout(header, _completed(columns, header), rows[index + len(header) :])
            if layout.of(*kinds) and (layout.of("country", "institution") or layout.exported):
                return layout
    return None


def _meaning(label: str) -> tuple[str | None, bool | None]:
    """Return a label's kind ("" for a rank alone), and whether it says alternate or primary."""
    if spelt(label) in _PERSONS:
        return PERSON, None
    alternate = None
    rest = []
    for word in words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)):
        if word in _PRIMARIES:
            alternate = bool(alternate)
        elif word in _ALTERNATES or _ALTERNATE.fullmatch(word):
            alternate = True
        elif word not in _FILLERS:
            rest.append(word)
    if not rest:
        return "", alternate
    kinds = set(map(_kind, rest))
    if None in kinds and len(parts := re.split(r"[/|(\n]", label[:200])) > 1:
        kinds = {_meaning(part)[0] for part in parts} - {""}  # in two languages
    if kinds == {"voice", "sms"}:  # a mobile number for SMS
        kinds = {"sms"}
    return _kind("".join(rest)) or (kinds.pop() if len(kinds) == 1 else None), alternate


def _names_contact(label: str) -> bool:
    """Whether a heading, or its half in one language, is that of a contact person."""
    ranks = _PRIMARIES | _ALTERNATES | {"alternate", "secondary"}
    return any(
        "".join(word for word in words(part) if word not in ranks) in _CONTACTS
        for part in re.split(r"[/|(\n]", label[:200])
    )


def _is_export(header: Row) -> bool:
    return not _EXPORT_MARKS.isdisjoint(map(spelt, header.cells))


def _is_rank(label: str) -> bool:
    kind, alternate = _meaning(label)
    return kind == "" and alternate is not None


def _is_lower_row(row: Row) -> bool:
    return sum(map(_is_rank, row.cells)) >= 2 and not any(map(looks_like_address, row.cells))


def _one_row(row: Row) -> list[Column]:
    columns: list[Column] = []
    for index, label in enumerate(row.cells):
        kind, alternate = _meaning(label)
        if _is_rank(label) and columns and columns[-1].index == index - 1:
            kind = columns[-1].kind if columns[-1].kind in channels() else None
        if kind:
            columns.append(Column(index, kind, bool(alternate)))
    # "Contact e-mail" is a message address only where nothing else is.
    kinds = {column.kind for column in columns}
    for index, label in enumerate(row.cells):
        kind, alternate = _meaning(re.sub(r"(?i)contact", "", label))
        if "contact" in label.lower() and kind in channels() and kind not in kinds:
            columns.append(Column(index, kind, bool(alternate)))
    return columns


def _two_rows(upper: Row, lower: Row) -> list[Column]:
    """Read headings such as "Fax Message", each over a run of "Primary" and "Alternate"."""
    runs: list[list[int]] = []
    for index, label in enumerate(lower.cells):
        if _is_rank(label):
            if not (runs and runs[-1][-1] == index - 1 and _meaning(label)[1]):
                runs.append([])
            runs[-1].append(index)
    ranked = {index for run in runs for index in run}
    headings = [c for c in _one_row(upper) if c.kind in (*channels(), "fax_id")]
    columns = []
    for run in runs:
        # A heading that was merged or centred may have slipped one column from its run.
        near = [c for c in headings if run[0] - 1 <= c.index <= run[-1]]
        if heading := next((c for c in near if c.index in ranked or lower.cell(c.index)), None):
            heading = next((c for c in near if c.index == run[0]), heading)
            headings = [c for c in headings if c.kind != heading.kind or c not in near]
            columns += [Column(i, heading.kind, bool(_meaning(lower.cell(i))[1])) for i in run]
    paired = {column.kind for column in columns}
    above = ""
    for index in range(max(len(upper.cells), len(lower.cells))):
        above = upper.cell(index) or above
        if index in ranked:
            continue
        kind, alternate = _meaning(lower.cell(index) or upper.cell(index))
        if kind in paired or (kind in channels() and "contact" in above.lower()):
            kind = CONTACT_INFO
        if kind:
            columns.append(Column(index, kind, bool(alternate)))
    return columns


def _completed(columns: list[Column], header: tuple[Row, ...]) -> tuple[Column, ...]:
    kinds = {column.kind for column in columns}
    labels = header[-1].cells
    if len(header) == 2:
        # The manual's form gives country and institute no heading.
        missing = [kind for kind in ("country", "institution") if kind not in kinds]
        for index in range(2):
            if missing and not any(row.cell(index) for row in header):
                kinds.add(missing[0])
                columns = [*columns, Column(index, missing.pop(0))]
    names = [index for index, label in enumerate(labels) if spelt(label) in _NAMES]
    if names and "institution" not in kinds:
        columns = [*columns, Column(names[0], "institution")]
    taken = {column.index for column in columns}
    for index in range(max(len(row.cells) for row in header)):
        label = header[-1].cell(index) or header[0].cell(index)
        is_name = index in names and PERSON not in kinds  # and another column has the institution
        if index not in taken and (is_name or _names_contact(label)):
            columns = [*columns, Column(index, CONTACT)]
    if _is_export(header[-1]):
        groups = (i for i, each in enumerate(labels) if each.lower() in _EXPORT_GROUPS)
        columns = [*columns, *(Column(index, "groups") for index in groups)]
    # Of two columns that are both called "fax", the second is the alternate.
    completed: list[Column] = []
    for column in sorted(columns, key=lambda column: column.index):
        again = any(c.kind == column.kind and not c.alternate for c in completed)
        completed.append(replace(column, alternate=column.alternate or again))
    return tuple(completed)
