"""The words of a roster's headings in the languages of the NEAM countries, split by commas.

A channel's English headings are in its `RosterColumn`. Case, accents and script do not count.
"""

KINDS = {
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
PRIMARY = """
    primary, main, principal, principale, first, prim, 1, st, primario, κύριο, κύρια, κύριος,
    birincil, основной, основен"""
ALTERNATE = """
    alt, backup, reserve, spare, other, additional, secours, 2, 3, 4, 5, 6, nd, rd, secundario,
    reserva, riserva, εναλλακτικό, εναλλακτική, εναλλακτικός, εφεδρικό, yedek, ikincil, ersatz,
    rezervă, zapasowy, резервный, резервен, بديل, البديل, חלופי"""
# Words that do not change what a column holds.
FILLERS = """
    address, addresses, number, numbers, num, nr, n, no, s, message, messages, name, of, for,
    tsunami, warning, alert, duty, emergency, 24, 7, x, h, hr, hrs, hour, hours, night, day,
    weekend, optional, required, business, work, home, value, adresse, numéro, de, du, di, do, da,
    dirección, endereço, indirizzo, nome, nombre, αριθμός, αρ, διεύθυνση, ώρο, adres, adresi,
    adresa, numarası, adı, nº, n°, o, nummer, numer, număr, broj, адрес, номер,
    رقم, מספר"""
# A column with just this heading names the institution, if no other does.
NAMES = "name, nom, nome, nombre, όνομα, ονομασία, επωνυμία, ad, adı, naam, navn, namn, nimi, nazwa"

# What only the address books of Outlook and Google write.
EXPORT_MARKS = "business country region, e-mail 1 value, phone 1 value, e-mail display name"
EXPORT_GROUPS = ("categories", "labels")
PERSON = "first name, given name, last name, family name, second name"
