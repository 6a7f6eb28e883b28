"""Places that bulletins name and ISO 3166 does not, and the states that territories belong to."""

# By the ISO code of the country or territory that they are part of.
PARTS = {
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
TERRITORIES = {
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
