"""Whose alert a sentence is about, where an end applies, and what is denied. Model-labelled."""

import pytest

from relayd.bulletin.model import MAX_BYTES
from tests.bulletin.samples import read, stated

NEAM = "TSUNAMI MESSAGE NUMBER 002\nNEAM EXAMPLE TSUNAMI SERVICE PROVIDER\n"
NEAM += "ISSUED AT 2356Z 31 DEC 2031\n\n"
PTWC = "NUMBER 2\nNWS PACIFIC TSUNAMI WARNING CENTER HONOLULU HI\n2356 UTC WED DEC 31 2031\n\n"
HAWAII = f"TIBHWX\nTSUNAMI INFORMATION STATEMENT {PTWC}THERE IS NO TSUNAMI THREAT TO HAWAII.\n\n"
PACIFIC = f"TSUPAC\nTSUNAMI MESSAGE {PTWC}"


def banner(words):
    return f"{NEAM}... TSUNAMI {words} ...\nTHIS ALERT APPLIES TO GREECE...ITALY\n\n"


def reading(text):
    bulletin = read(text)
    assert bool(bulletin.doubt) == bulletin.unsure
    return "unsure" if bulletin.unsure else stated(bulletin)


@pytest.mark.parametrize(
    "text",
    [
        "THE PACIFIC TSUNAMI WARNING CENTER HAS ISSUED A TSUNAMI WARNING AND WATCH FOR OTHER PARTS"
        " OF THE PACIFIC LOCATED CLOSER TO THE EARTHQUAKE.",
        "A TSUNAMI WARNING IS IN EFFECT FOR JAPAN AND RUSSIA.",
        "JMA ISSUED A MAJOR TSUNAMI WARNING FOR ITS OWN COASTS.",
        "THE JAPAN METEOROLOGICAL AGENCY HAS ISSUED A TSUNAMI WARNING.",
        "ALTHOUGH A TSUNAMI WARNING IS IN EFFECT FOR JAPAN, THERE IS NO TSUNAMI THREAT TO HAWAII.",
        "TONGA REMAINS UNDER A TSUNAMI ADVISORY.",
        "A SEPARATE TSUNAMI WARNING COVERS SHORES WITHIN 300 KM OF THE EPICENTER.",
        "HAZARDOUS TSUNAMI WAVES ARE POSSIBLE NEAR THE SOURCE.",
        "THE TSUNAMI WARNING FOR ALASKA IS CANCELLED.",
    ],
)
def test_an_alert_for_other_coasts_is_not_that_of_a_regional_product(text):
    assert reading(HAWAII + text) == "information in_effect HAWAII"


@pytest.mark.parametrize(
    "text",
    [
        "A TSUNAMI WARNING IS IN EFFECT.",
        "A TSUNAMI WARNING IS IN EFFECT FOR MAUI.",
        "A TSUNAMI WARNING IS IN EFFECT FOR THE KONA COAST.",
        "A TSUNAMI WARNING IS IN EFFECT FOR JAPAN AND HAWAII.",
        "A TSUNAMI WARNING IS IN EFFECT FOR\n\nHAWAII",
        "A TSUNAMI ADVISORY IS ISSUED BECAUSE OF THE WAVES THAT HIT JAPAN.",
        "A TSUNAMI WARNING IS ISSUED AFTER THE EARTHQUAKE IN CHILE.",
    ],
)
def test_an_alert_that_may_be_its_own_is_never_information(text):
    assert (reading(HAWAII + text), read(HAWAII + text).is_alert) == ("unsure", True)


def test_coasts_near_a_local_earthquake_are_the_products_own():
    text = "A TSUNAMI WARNING IS IN EFFECT FOR COASTS NEAR THE EPICENTER."
    assert reading(f"TSUHWX\nTSUNAMI MESSAGE {PTWC}{text}") == "watch in_effect HAWAII"


def test_a_code_outranks_a_sentence_about_another_place():
    top = f"TSUHWX\n/O.CON.PHEB.TS.Y.0001.000000T0000Z-000000T0000Z/\nTSUNAMI MESSAGE {PTWC}"
    assert reading(top + "A TSUNAMI WARNING IS IN EFFECT FOR CHILE.") == "advisory in_effect HAWAII"


@pytest.mark.parametrize("level", ["INFORMATION", "ADVISORY", "WATCH"])
@pytest.mark.parametrize(
    "text",
    [
        "KOERI HAS ISSUED A TSUNAMI WATCH FOR TURKEY.",
        "A TSUNAMI WARNING ISSUED BY THE EASTERN AGENCY IS IN EFFECT FOR CYPRUS.",
        "THE TURKISH AUTHORITIES HAVE CANCELLED THE TSUNAMI WATCH FOR THEIR OWN COASTS.",
        "ANOTHER PROVIDER HAS LIFTED THE TSUNAMI ADVISORY FOR EGYPT.",
    ],
)
def test_another_centres_alert_for_other_places_changes_nothing(level, text):
    assert reading(banner(level) + text) == f"{level.lower()} in_effect GREECE, ITALY"


@pytest.mark.parametrize("who", ["WE HAVE", "THE EXAMPLE PROVIDER HAS", "THE DUTY OFFICER HAS"])
def test_the_providers_own_alert_counts_beside_information(who):
    text = f"{banner('INFORMATION')}{who} ISSUED A TSUNAMI WATCH FOR TURKEY."
    assert "watch in_effect TURKEY" in reading(text)


@pytest.mark.parametrize(
    "where",
    [
        "FOR ALL AREAS COVERED BY THIS CENTER",
        "EVERYWHERE",
        "FOR ALL COASTS IN OUR CARE",
        "FOR EVERY COUNTRY THAT WE SERVE",
        "THROUGHOUT THE PACIFIC",
        "FOR THE ENTIRE PTWC AREA OF RESPONSIBILITY",
        "FOR ALL COASTS NAMED IN EARLIER MESSAGES",
        "ACROSS THE WHOLE BASIN",
        "IN ALL AREAS WHERE IT WAS IN EFFECT",
    ],
)
def test_an_end_for_everywhere(where):
    assert reading(f"{PACIFIC}THE TSUNAMI WARNING IS NOW CANCELLED {where}.") == "watch cancelled"


def test_an_end_for_everywhere_reaches_beyond_the_list():
    text = banner("WATCH CANCELLATION") + "THE TSUNAMI WATCH IS CANCELLED FOR EVERY COAST WE SERVE."
    assert reading(text) == "watch cancelled; watch cancelled GREECE, ITALY"


@pytest.mark.parametrize(
    "where", ["FOR THE COUNTRIES LISTED ABOVE", "RIGHT ROUND THE MEDITERRANEAN", "WHEREVER IT RAN"]
)
def test_a_banner_says_where_if_the_sentence_is_not_understood(where):
    text = f"THE TSUNAMI WATCH IS CANCELLED {where}."
    assert reading(banner("WATCH CANCELLATION") + text) == "watch cancelled GREECE, ITALY"
    assert reading(NEAM + text) == "unsure"


@pytest.mark.parametrize("top", [NEAM, banner("WATCH CANCELLATION")])
@pytest.mark.parametrize(
    "text",
    [
        "THE TSUNAMI WATCH IS CANCELLED FOR EVERY COAST EXCEPT THAT OF CRETE.",
        "THE TSUNAMI WATCH IS CANCELLED EVERYWHERE BUT CRETE.",
        "THE TSUNAMI WATCH IS CANCELLED FOR ALL WESTERN COASTS.",
        "THE TSUNAMI WATCH IS CANCELLED FOR ALL OTHER AREAS.",
        "THE TSUNAMI WATCH IS CANCELLED FOR ALL AREAS MORE THAN 300 KM AWAY.",
        "THE TSUNAMI WATCH IS CANCELLED FOR ALL AREAS WHERE NO WAVES WERE SEEN.",
        "THE TSUNAMI WATCH IS CANCELLED EVERYWHERE IF THE SEA STAYS CALM.",
        "THE TSUNAMI WATCH IS CANCELLED EVERYWHERE FROM 0300Z.",
        "THE EASTERN AGENCY HAS CANCELLED THE TSUNAMI WATCH.",
        "THE TSUNAMI WATCH ISSUED BY THE EASTERN CENTRE IS CANCELLED.",
    ],
)
def test_a_partial_or_conditional_end_and_that_of_another_centre_are_unsure(top, text):
    assert reading(top + text) == "unsure"


@pytest.mark.parametrize(
    "text",
    [
        "WATCHES FOR THE REMAINING COUNTRIES ARE CANCELLED",
        "ELSEWHERE IT HAS BEEN LIFTED",
        "ALL OTHER COUNTRIES MAY STAND DOWN",
        "ITALY AND MALTA ARE NO LONGER AT RISK",
        "MALTA HAS BEEN REMOVED FROM THE WATCH",
        "THIS MESSAGE ENDS THE ALERT FOR THE PLACES NAMED BEFORE",
        "FOR ALL OTHER AREAS THE WATCH IS HEREBY ANNULLED",
        "THE WATCH FOR ITALY IS ANNULLED",
        "THERE IS NO DANGER TO THE OTHER COUNTRIES ANY MORE",
        "A TSUNAMI IS NO LONGER EXPECTED",
        "COUNTRIES NOT LISTED HERE ARE OFF ALERT",
    ],
)
def test_an_end_that_is_not_understood_is_unsure_and_quoted(text):
    bulletin = read(f"{NEAM}A TSUNAMI WATCH IS IN EFFECT FOR GREECE.\n\n{text}.")
    assert (bulletin.unsure, bulletin.doubt, bulletin.level) == (True, text, "watch")


@pytest.mark.parametrize(
    "text",
    [
        "FERRIES ARE CANCELLED.",
        "REASON - ITALY WAS DROPPED BY MISTAKE.",
        "WHERE AN ALERT ENDS, CURRENTS MAY GO ON.",
        "OTHER COUNTRIES WILL BE TOLD WHEN THE WATCH IS LIFTED.",
        "THE WATCH MAY BE EXTENDED TO OTHER AREAS.",
        "THE ALL CLEAR MUST BE GIVEN BY LOCAL AUTHORITIES.",
        "THIS MESSAGE IS FOR INFORMATION ONLY FOR ALL OTHER AREAS.",
    ],
)
def test_other_words_raise_no_doubt(text):
    assert reading(banner("WATCH") + text) == "watch in_effect GREECE, ITALY"


def test_a_first_message_has_nothing_to_end():
    text = banner("WATCH").replace("002", "001") + "NO WATCH APPLIES TO OTHER AREAS."
    assert reading(text) == "watch in_effect GREECE, ITALY"


def test_another_centres_level_for_our_own_area_is_unsure():
    text = banner("INFORMATION") + "KOERI HAS ISSUED A TSUNAMI WATCH FOR GREECE."
    assert (reading(text), read(text).is_alert) == ("unsure", True)


def test_a_later_message_of_which_nothing_is_understood_is_unsure():
    text = "Il pericolo e cessato. " + "Tornate a casa e " * 30
    assert read(NEAM + text).doubt.startswith("IL PERICOLO E CESSATO")
    assert len(read(NEAM + text).doubt) <= 200
    assert not read(NEAM.replace("002", "001") + text).unsure


@pytest.mark.parametrize(
    "text",
    [
        "A DESTRUCTIVE WIDESPREAD TSUNAMI THREAT DOES NOT EXIST BASED ON PAST DATA.",
        "DAMAGING TSUNAMI WAVES WILL NOT OCCUR.",
        "A DANGEROUS TSUNAMI CAN BE RULED OUT.",
        "HAZARDOUS WAVES AREN'T EXPECTED.",
        "A DESTRUCTIVE TSUNAMI DID NOT FORM.",
        "HAZARDOUS WAVES ALONG THE COASTS OF THE COUNTRIES ABOVE ARE VERY UNLIKELY.",
        "EVACUATIONS HAVE NOT BEEN ORDERED.",
        "A TSUNAMI WARNING WILL NOT BE ISSUED.",
    ],
)
def test_a_denial_after_its_noun(text):
    assert reading(banner("INFORMATION") + text) == "information in_effect GREECE, ITALY"


@pytest.mark.parametrize(
    "text",
    [
        "A DESTRUCTIVE TSUNAMI CANNOT BE RULED OUT.",
        "A DESTRUCTIVE TSUNAMI IS NOT EXCLUDED.",
        "DANGEROUS WAVES HAVE NOT YET ARRIVED.",
        "DANGEROUS WAVES ARE NOT EXPECTED BEFORE 0300Z.",
        "DANGEROUS WAVES ARE NOT LIKELY TO WEAKEN.",
        "DAMAGING WAVES DO NOT STOP AT THE BEACH.",
        "EVACUATE ON FOOT IF DRIVING IS NOT POSSIBLE.",
    ],
)
def test_a_negative_that_denies_no_danger(text):
    assert reading(banner("INFORMATION") + text) == "unsure"


@pytest.mark.timeout(60)  # a quadratic pattern would take far longer
@pytest.mark.parametrize(
    "piece",
    ["JMA HAS LIFTED THE WATCH FOR JAPAN. ", "UNTIL LIFTED ", "TSUNAMI TO A ", "1200 PST ", "A. "],
)
def test_the_largest_texts_of_one_phrase_are_read(piece):
    assert read(HAWAII + piece * ((MAX_BYTES // 2) // len(piece))).product == "hawaii"


@pytest.mark.parametrize(
    "end", [f"{NEAM}THE TSUNAMI WATCH IS CANCELLED. ", banner("WATCH CANCELLATION")]
)
@pytest.mark.parametrize(
    "then",
    [
        "THIS DOES NOT APPLY TO GREECE.",
        "THAT DOES NOT INCLUDE THE SOUTHERN ISLANDS.",
        "CRETE IS THE ONE EXCEPTION.",
        "ITALY MUST STAY ON ALERT.",
        "IT TAKES EFFECT AT 0900Z.",
    ],
)
def test_a_sentence_after_an_end_may_take_something_out_of_it(end, then):
    assert reading(end + then) == "unsure"


@pytest.mark.parametrize(
    "then",
    [
        "NO WAVES WERE OBSERVED IN GREECE.",
        "THERE IS NO TSUNAMI THREAT TO ITALY.",
        "THIS IS THE LAST MESSAGE UNLESS NEW DATA COME IN.",
        "THE EARTHQUAKE WAS FELT IN MALTA.",
    ],
)
def test_an_ordinary_sentence_after_an_end_leaves_it_sure(then):
    assert "cancelled" in reading(f"{NEAM}THE TSUNAMI WATCH IS CANCELLED. {then}")


@pytest.mark.parametrize(
    "more",
    [" AND A WARNING FOR GREECE.", ", A TSUNAMI WATCH FOR GREECE.", ".\n\nTSUNAMI WARNING: GREECE"],
)
def test_a_second_alert_may_share_the_verb_of_the_first(more):
    bulletin = read(f"{NEAM}A TSUNAMI ADVISORY IS IN EFFECT FOR ITALY{more}")
    assert bulletin.level == "watch" and bulletin.areas["watch"] == ("GREECE",)


@pytest.mark.parametrize(
    "text",
    [
        "A TSUNAMI THREAT DOES NOT EXIST FOR ITALY BUT DOES FOR GREECE.",
        "THERE IS NO TSUNAMI THREAT TO ITALY. THERE IS ONE FOR GREECE.",
        "NO TSUNAMI IS EXPECTED IN ITALY, ONLY IN GREECE.",
        "IT IS TOO EARLY TO SAY THAT THERE IS NO TSUNAMI THREAT.",
        "JMA HAS ISSUED A TSUNAMI WARNING. THERE IS NO TSUNAMI THREAT TO GREECE.",
        "ACCORDING TO INGV THE TSUNAMI WATCH IS CANCELLED.",
    ],
)
def test_what_is_partial_or_second_hand_is_not_sure(text):
    assert reading(NEAM + text) == "unsure"
