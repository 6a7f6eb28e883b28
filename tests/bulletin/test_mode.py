import pytest

from relayd.bulletin.model import Mode
from tests.bulletin.samples import WATCH, read

MENTIONS = [
    "EXERCISE CAUTION NEAR THE SHORE.",
    "... EXERCISE EXTREME CAUTION ...",
    "PLEASE\nEXERCISE\nCAUTION",
    "THIS IS NOT A TEST",
    "... THIS IS NOT AN EXERCISE ...",
    "THIS IS NOT A\nDRILL",
    "THIS IS NOT A TEST OR AN EXERCISE",
    "*** NO DRILL ***",
    "THIS IS NOT A COMMUNICATION TEST",
    "THIS IS NOT PART OF THE NEAMWAVE EXERCISE",
    "THIS IS A TSUNAMI WARNING\nEXERCISE YOUR EMERGENCY PLAN",
    "THIS IS A WARNING FOR DRILL PLATFORMS",
    "DISREGARD THE TEST MESSAGE OF 1200Z",
    "THE EXERCISE PLANNED FOR TODAY IS POSTPONED.",
    "TSUNAMI EXERCISE SUSPENDED FOR A REAL EVENT",
    "TSUNAMI EXERCISE - SUSPENDED",
    "TSUNAMI WARNING DURING THE TSUNAMI DRILL",
    "TSUNAMI WARNING AFTER A NUCLEAR TEST",
    "DO NOT ASSUME THAT THIS IS A TEST.",
    "THE SIRENS THAT YOU HEAR ARE NOT THE ONES THAT WE SOUND FOR THE MONTHLY\nTEST.",
    "FRANCE - LA TESTE 44.63N 1.15W 0410Z 01 JAN WATCH",
    "THE LATEST DATA SHOW THE GREATEST WAVES.",
    "THIS MESSAGE IS NOT RELATED TO THE NEAMWAVE31 EXERCISE",
    "THIS IS UNCONNECTED WITH THE NEAMWAVE31 EXERCISE",
    "THE NEAMWAVE31 EXERCISE HAS BEEN CALLED OFF",
    "EXERCISE: NO",
    "Test message = false",
    "*** EXERCISE ON HOLD ***",
    "Ceci n'est pas un exercice",
    "Questa non è un'esercitazione",
    "Esto no es un simulacro",
    "Bu bir tatbikat değildir",
    "/O.NEW.PAAQ.TS.W.0001.311231T2356Z-000000T0000Z/",
]
MARKS = {
    "... THIS IS AN EXERCISE ...": Mode.EXERCISE,
    "EXERCISE EXERCISE EXERCISE": Mode.EXERCISE,
    "*** exercise ***": Mode.EXERCISE,
    "EXERCISE - EXERCISE - EXERCISE": Mode.EXERCISE,
    "NEAMWAVE31 EXERCISE": Mode.EXERCISE,
    "THIS IS ONLY A DRILL, SO DO NOTHING": Mode.EXERCISE,
    "THIS MESSAGE IS FOR EXERCISE PURPOSES ONLY.": Mode.EXERCISE,
    "FOR EXERCISE USE ONLY": Mode.EXERCISE,
    "EXERCISE ONLY - NOT A REAL EVENT": Mode.EXERCISE,
    "E X E R C I S E": Mode.EXERCISE,
    "EXERCISE: NO ACTION REQUIRED": Mode.EXERCISE,
    "THIS IS A LARGE-SCALE EXERCISE": Mode.EXERCISE,
    "THIS IS A SIMULATED EVENT.": Mode.EXERCISE,
    "*** EXERCISE BLUE HERON ***": Mode.EXERCISE,
    "--- SEA LION EXERCISE ---": Mode.EXERCISE,
    "EXERCISE RED KITE 2031": Mode.EXERCISE,
    "TEST MESSAGE - PLEASE IGNORE": Mode.TEST,
    "STATUS: EXERCISE": Mode.EXERCISE,
    "ESERCITAZIONE": Mode.EXERCISE,
    "Ceci est un exercice": Mode.EXERCISE,
    "ΑΣΚΗΣΗ ΑΣΚΗΣΗ": Mode.EXERCISE,
    "BU BİR TATBİKATTIR": Mode.EXERCISE,
    "This is a test.": Mode.TEST,
    "TEST TEST TEST": Mode.TEST,
    "... TSUNAMI COMMUNICATION TEST ...": Mode.TEST,
    "/T.NEW.PAAQ.TS.W.0001.311231T2356Z-000000T0000Z/": Mode.TEST,
}


def placings(line):
    return [
        f"{line}\n{WATCH}",
        WATCH.replace("\n\n", f"\n\n{line}\n\n", 1),
        WATCH.replace("\n\n", f"\n{line}\n", 1),
        f"{WATCH}\n{line}\n",
    ]


@pytest.mark.parametrize("line", MENTIONS)
def test_a_mention_leaves_an_alert_real(line):
    assert [read(text).mode for text in placings(line)] == [Mode.REAL] * 4


@pytest.mark.parametrize(("line", "mode"), MARKS.items())
def test_a_mark_makes_a_drill_wherever_it_stands(line, mode):
    assert [read(text).mode for text in placings(line)] == [mode] * 4


@pytest.mark.parametrize(
    ("title", "mode"),
    [
        ("TSUNAMI EXERCISE MESSAGE NUMBER 001", Mode.EXERCISE),
        ("[EXERCISE] Waves expected at Port Example", Mode.EXERCISE),
        ("Tsunami exercise for Crete, not a real event", Mode.EXERCISE),
        ("TSUNAMI EXERCISE WATCH CANCELLED", Mode.EXERCISE),
        ("TSUNAMI MESSAGE NUMBER 001 (TEST)", Mode.TEST),
        ("TEST...Tsunami Message Number 1...TEST", Mode.TEST),
        ("EXAMPLE CENTRE COMMUNICATIONS TEST", Mode.TEST),
    ],
)
def test_a_title_marks_a_drill(title, mode):
    assert read(WATCH.replace("TSUNAMI MESSAGE NUMBER 001", title)).mode is mode


def test_a_denial_outweighs_a_sentence_and_the_operator_is_told():
    bulletin = read(WATCH + "\nEARLIER WE SAID THIS IS A TEST. THIS IS NOT A TEST.")
    assert bulletin.mode is Mode.REAL
    assert "read as real" in bulletin.warnings[0]


@pytest.mark.parametrize("line", ["THE DRILL IS AT NOON", "*** EXERCISE HALTED ***"])
def test_a_drill_word_in_a_real_message_gives_a_warning_that_names_the_line(line):
    (warning,) = read(WATCH.replace("\n\n", f"\n\n{line}\n\n", 1)).warnings
    assert warning.startswith(f'line 5 ("{line}")')


def test_the_verb_gives_no_warning():
    assert read(WATCH + "\nEXERCISE NORMAL CAUTION NEAR THE SEA.").warnings == ()


def test_an_exercise_under_test_marks_is_an_exercise():
    assert read("TEST...TSUNAMI EXERCISE MESSAGE NUMBER 1...TEST").mode is Mode.EXERCISE
    assert read("TEST...MESSAGE 1...TEST\n\nTHIS IS ONLY AN EXERCISE.").mode is Mode.EXERCISE
    assert read("COMMUNICATION TEST\n\nTHIS IS ONLY AN EXERCISE.").mode is Mode.TEST
