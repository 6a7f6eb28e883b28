"""Reads whether a message is real, an exercise or a test. A mere mention makes no drill.

Everything here takes upper-case ASCII.
"""

import re

from relayd.bulletin.evidence import name_line
from relayd.bulletin.model import Mode

# In English, French, Italian, Spanish, Portuguese, German, Turkish and transliterated Greek.
_EXERCISE = (
    "EXERCISE|DRILL|EXERCICE|ESERCITAZIONE|EJERCICIO|SIMULACRO|EXERCICIO|UBUNG|UEBUNG|TATBIKAT"
    "|TATBIKATI|TATBIKATTIR|ASKISI|ASKISIS"
)
_TEST = "TEST|TESTING|DUMMY|ESSAI|PROVA|PRUEBA|TESTE|TESTI|TESTTIR|DENEME|DOKIMI|DOKIMASTIKO"
_DRILL = f"(?:{_EXERCISE}|{_TEST})"
# The words that a mark is made of. One other word, and it is a sentence about a drill.
_FILLER = (
    "THIS|IT|IS|AN?|THE|ONLY|JUST|FOR|OF|END|PURPOSES?|USE|MESSAGE|BULLETIN|NUMBER|NO|TSUNAMI"
    "|COMMUNICATIONS?|COMMS?|MONTHLY|WEEKLY|ROUTINE|SCHEDULED|SYSTEM|TABLETOP|TRAINING|NATIONAL"
    "|INITIAL|ONGOING|FINAL|CANCELLATION|CORRECTED|CORRECTION|THREAT|STATEMENT"
    "|WATCH|WARNING|ADVISORY|INFORMATION|ALERT|NEAM|NEAMTWS|PTWC|NTWC|CARIBE|WAVE|[A-Z]+WAVE[0-9]*"
    "|[0-9]+|CECI|EST|UN[AE]?|D[EIU]?|ALERTE|QUEST[AO]|E|MESSAGGIO|MAREMOTO|EST[AEO]|ES|MENSAJE"
    "|ISTO|UM|MENSAGEM|COMUNICA[A-Z]+|DIES|IST|EINE?|BU|BIR|MESAJI|AYT[IO]|EINAI|MIA|MINYMA"
)
_IS_EXERCISE = re.compile(rf"\b(?:{_EXERCISE}|SIMULATED)\b")
_DRILL_WORDS = frozenset(f"{_EXERCISE}|{_TEST}|SIMULATED".split("|"))
_LETTERS_ONLY = {code: code if chr(code).isalpha() else ord(" ") for code in range(128)}
_MARK_WORD = re.compile(f"{_DRILL}|{_FILLER}")
_BREAK = re.compile(r"\.{2,}|[*=#!:;/|()\[\]<>_]+|-{2,}| - |\. ")
_COMMUNICATION_TEST = re.compile(r"\bCOMM(?:UNICATION)?S? TEST\b")
_IN_TITLE = re.compile(
    rf"\b(?:TSUNAMI|COMMUNICATIONS?|[A-Z]*WAVE ?[0-9]*) {_DRILL}\b"
    rf"|(?<!THE )\b{_DRILL} (?:MESSAGE|BULLETIN|TSUNAMI|MAREMOTO|[A-Z]*WAVE ?[0-9]*)\b"
    rf"|^(?:{_EXERCISE})\b"
)
_CALLED_OFF = re.compile(
    r"\b(?:SUSPENDED|STOPPED|INTERRUPTED|TERMINATED|ABORTED|POSTPONED|(?:REAL|ACTUAL) [A-Z]+)\b"
    r"|\b(?:ON HOLD|HALTED|PAUSED|ABANDONED|CALLED OFF)\b"
    rf"|\b{_DRILL} (?:IS )?CANCELL?ED|\b(?:DURING|AFTER|DESPITE|EARLIER|PREVIOUS|IS OVER)\b"
)
_STATEMENT = re.compile(
    rf"\bTHIS(?: MESSAGE| BULLETIN)? IS(?: ONLY| JUST| PART OF)? (?:AN?|FOR)"
    rf"(?:(?: (?:{_FILLER})){{0,4}} {_DRILL}| SIMULATED EVENT"
    r"|(?: (?!(?:REAL|ACTUAL|NOT?|FOR|OF|DURING|AFTER|THE|AND|SO)\b)[A-Z0-9-]{1,20}){1,3} EXERCISE)"
    r"\b"
)
# What follows must show the drill word to be the noun: not "a warning for drill platforms".
_AFTER_NOUN = re.compile(
    r"\Z|[^ ]| [^A-Z]| (?:MESSAGE|BULLETIN|ONLY|PURPOSES?|OF|FOR|TO|AND|BY|NO|DO)\b"
)
_DOUBT = re.compile(r"\b(?:IF|WHETHER|THAT|ASSUME|THINK|THINKS|BELIEVE|SUPPOSE|UNLESS) $")
_VERB = re.compile(
    r"EXERCISE(?:\s+[A-Z]+){0,3}?\s+"
    r"(?:CAUTION|CARE|VIGILANCE|JUDGE?MENT|PRUDENCE|DISCRETION|RESTRAINT|PATIENCE|SENSE)\b"
    r"|EXERCISE\s+(?:YOUR|THEIR|EXTREME|UTMOST|MAXIMUM|DUE)\b"
)
_DENIAL = re.compile(
    r"\b(?:NOT|ISN'T|IS\s+NO|PAS|NON\s+E'?|NO\s+ES|NAO\s+E|KEINE?|DEN\s+EINAI)\s+"
    r"(?:(?:PART\s+OF|JUST)\s+)?(?:(?:AN?|THE|UN[AE]?|UM)['\s]+)?"
    r"(?:(?:TSUNAMI|COMMUNICATIONS?|[A-Z]{0,9}WAVE[0-9]{0,4})\s+){0,2}"
    rf"{_DRILL}(?:\s+N?OR\s+(?:AN?\s+)?{_DRILL})?\b"
    rf"|\b{_DRILL}\s+DEGIL|^\W{{0,9}}NO\s+{_DRILL}\b"
    # A form's field, as in "EXERCISE: NO".
    rf"|\b{_DRILL}(?: [A-Z]{{1,9}})? *+[:=?-]? *+(?:NO|N|NON|NONE|FALSE|OFF)[ .*)\]]*+(?:$|[,;/|])"
    r"|\b(?:(?:NOT|NO\s+WAY)\s+(?:RELATED|CONNECTED|LINKED|ASSOCIATED|PART|BELONG)|UNRELATED"
    r"|NOTHING\s+TO\s+DO|NO\s+(?:CONNECTION|RELATION|LINK|PART)"
    r"|(?:SEPARATE|INDEPENDENT)(?=\s+(?:OF|FROM)))"
    rf"(?:\s+[A-Z0-9'-]{{1,20}}){{1,7}}?\s+{_DRILL}\b",
    re.MULTILINE,
)
_SUSPENDED = re.compile(rf"{_DRILL}[ :-]{{1,3}}(?:SUSPENDED|STOPPED|INTERRUPTED)\b")
_NOT_REAL = re.compile(r"NOT (?:AN? )?(?:REAL|ACTUAL)(?: EVENT| EMERGENCY)?\b")
_NEGATION = re.compile(
    r"\b(?:NOT|NO(?![. ]*\d)|NEVER|NOR|UNLIKE|OUTSIDE|INSTEAD|IGNORE|DISREGARD)\b"
)
# An exercise's name, as in "EXERCISE BLUE HERON 2031", has none of the words of a sentence.
_NAME_WORD = (
    r"(?!(?:IS|ARE|WAS|HAS|WILL|NOT?|NOW|ON|OFF|OVER|ENDS?|IN|AT|TO|FOR|ALL|THE|YOUR|AFTER|DURING"
    r"|REAL|ACTUAL|PLANS?|PROCEDURES?|EVACUATION|SAFETY|TOMORROW|TODAY|NEXT|STOP|HOLD|DENIED"
    r"|[A-Z]{2,20}(?<!E)ED)\b)[A-Z0-9][A-Z0-9'-]{0,20}"
)
_NAME = rf"""["']?{_NAME_WORD}(?: {_NAME_WORD}){{0,3}}["']?"""
_NAMED = re.compile(
    rf"(?:TSUNAMI )?(?:{_EXERCISE.replace('DRILL|', '')})(?::| -)? {_NAME}|DRILL: {_NAME}"
    rf"|(?:THIS IS )?{_NAME} (?:EXERCISE|DRILL)(?: [A-Z]{{0,12}} ?\d{{2,4}})?(?: MESSAGE| ONLY)?"
)
_DRILL_WORD = re.compile(rf"\b(?:{_DRILL}|SIMULATED)\b")
_SAYS_EXERCISE = re.compile(
    r"THIS\s+IS\s+(?:ONLY\s+|JUST\s+)?AN\s+EXERCISE|TSUNAMI\s+(?:EXERCISE\s+MESSAGE|DRILL)"
)
_LEAD = re.compile(r"([A-Z0-9 ]{4,40})(?::| -) ")  # as in "EXERCISE: NO ACTION REQUIRED"
_VTEC = re.compile(r"/([OT])\.[A-Z]{3}\.[A-Z]{4}\.[A-Z]{2}\.[A-Z]\.")
_FULL_LINE = 50  # a line this long may have been wrapped, so the next may carry on its sentence


def read_mode(title: str, text: str) -> tuple[Mode, list[str]]:
    """Return the mode, and what the operator should know about how it was chosen."""
    text = _close_up(text)
    classes = set(_VTEC.findall(text))
    # The verb goes first, because the PTWC's final messages all have it.
    if "EXERCISE" in text:
        text = _VERB.sub(lambda verb: "TAKE CARE" + "\n" * verb[0].count("\n"), text)
    words = _drill_words(text)
    if "T" not in classes and not words:
        return Mode.REAL, []
    denial = _denial(text, words)
    mode = title_mark(title)
    if not mode:
        marks = _without_false_marks(text)
        mode = _banner_mark(marks) or (Mode.TEST if classes == {"T"} else None)
        if not mode and not denial:
            mode = _stated_mark(marks) or _named_mark(marks)
    if not mode:
        return Mode.REAL, _drill_word_warning(text)
    # The US centres put their TEST marks on the messages of an exercise too.
    if mode is Mode.TEST and not _COMMUNICATION_TEST.search(text) and _SAYS_EXERCISE.search(text):
        mode = Mode.EXERCISE
    if denial:
        line = name_line(text, denial[0])
        return mode, [f"the text is marked as a drill, but {line} denies it; read as {mode}"]
    return mode, []


def _denial(text: str, drill_words: frozenset[str]) -> re.Match[str] | None:
    """Find words that deny a drill. The search is slow, so it stays near drill words."""
    done = 0
    for place in sorted(at.start() for word in drill_words for at in re.finditer(word, text)):
        if place >= done:
            done = end if (end := text.find("\n", place + 20)) >= 0 else len(text)
            if found := _DENIAL.search(text, max(place - 120, 0), done):
                return found
    return None


def _drill_word_warning(text: str) -> list[str]:
    for number, line in enumerate(text.split("\n"), 1):
        # A row of a table has a place's name, such as La Teste.
        if (word := _DRILL_WORD.search(line)) and not re.search(r"\d\.\d+ ?[NS]\b", line):
            words = " ".join(line[max(word.start() - 60, 0) : word.end() + 40].split())
            return [
                f'line {number} ("{words}") has the word {word[0]}, but the message is read as '
                "real; if it is a drill, mark it as one, or send it with --mode"
            ]
    return []


def title_mark(title: str) -> Mode | None:
    """Return the drill that a title, or a line above the title, declares."""
    if not _has_drill(title := _close_up(title)):
        return None
    title = _without_false_marks(title)
    kinds = set()
    for part in map(str.strip, _BREAK.split(title)):
        found = _IN_TITLE.search(part)
        # "TSUNAMI EXERCISE SUSPENDED FOR A REAL EVENT" only mentions one.
        if whole_mark(part) or (
            found and not _CALLED_OFF.search(title) and not _is_about(part, found)
        ):
            kinds.add(_kind(part))
    return Mode.EXERCISE if Mode.EXERCISE in kinds else Mode.TEST if kinds else None


def _is_about(words: str, drill: re.Match[str]) -> bool:
    """Return whether these words speak of a drill, rather than give a message its name."""
    if _NEGATION.search(words, 0, drill.start()):
        return True
    near = words[drill.start() : drill.end() + 10]
    names_message = re.search("MESSAGE|BULLETIN|WATCH|WARNING|ADVISORY", near)
    is_sentence = re.search(r"\b(?:IS|ARE|WAS|HAS|HAVE|WILL)\b", words)
    return bool(is_sentence and not names_message and not _STATEMENT.search(words))


def whole_mark(line: str) -> Mode | None:
    """Return the drill that `line` declares, if it says nothing else."""
    if not _has_drill(line):
        return None
    words = re.findall(r"[A-Z0-9]+", line)
    return _kind(line) if all(_MARK_WORD.fullmatch(word) for word in words) else None


def _close_up(text: str) -> str:
    text = text.replace("EXCERCISE", "EXERCISE")
    return text.replace("E X E R C I S E", "EXERCISE").replace("T E S T", "TEST")


def _has_drill(text: str) -> bool:
    return bool(_drill_words(text))


def _drill_words(text: str) -> frozenset[str]:
    return _DRILL_WORDS.intersection(text.translate(_LETTERS_ONLY).split())


def _without_false_marks(text: str) -> str:
    """Replace words that only look like the mark of a drill."""
    if _denial(text, _drill_words(text)):
        text = _DENIAL.sub("DENIED", text)
    text = _SUSPENDED.sub("SUSPENDED", text)
    return _NOT_REAL.sub("ONLY", _VERB.sub("TAKE CARE", text))


def _kind(mark: str) -> Mode:
    is_exercise = _IS_EXERCISE.search(mark) and not _COMMUNICATION_TEST.search(mark)
    return Mode.EXERCISE if is_exercise else Mode.TEST


def _banner_mark(text: str) -> Mode | None:
    """Find a mark on a line of its own, or set off by dots or stars."""
    lines = [line.strip() for line in text.split("\n")]
    for before, line, after in zip(["", *lines], lines, [*lines[1:], ""], strict=False):
        if not _has_drill(line):
            continue
        label = re.match(r"(?:STATUS|MODE|TYPE|TIPO) *[:-]", line)
        parts = re.split(r"\.{3,}|[*=#]{2,}|-{3,}", line[label.end() if label else 0 :])
        opens = not before[-1:].isalnum() or (len(before) < _FULL_LINE and line[-1] != ".")
        closes = not after[:1].isalnum() or not line[-1].isalnum() or len(line) < _FULL_LINE
        if len(parts) == 1 and before and line.endswith(".") and " " not in line:
            continue  # the last word of a wrapped sentence
        parts = parts[0 if opens else 1 : None if closes else -1]
        if opens and (lead := _LEAD.match(line)) and not _CALLED_OFF.search(line):
            parts.append(lead[1])
        for part in parts:
            if mode := whole_mark(part):
                return mode
    return None


def _named_mark(text: str) -> Mode | None:
    """Find an exercise's name as a banner: between stars or the like, or with its year."""
    for line in map(str.strip, text.split("\n")):
        name = line.strip(" .*=#-[]<>!/_+")
        if len(line) > 120 or not _has_drill(name) or not _NAMED.fullmatch(" ".join(name.split())):
            continue
        is_set_off = not line.startswith(name) and not line.endswith(name)
        if is_set_off or re.search(r"\d\d(?: EXERCISE| DRILL|[\"'])?$", name):
            return Mode.EXERCISE
    return None


def _stated_mark(text: str) -> Mode | None:
    """Find a sentence such as "this is only a test"."""
    lines = "\n".join(" ".join(line.split()) for line in text.split("\n") if line.strip())
    flat = lines.replace("\n", " ")
    for found in _STATEMENT.finditer(flat):
        doubted = _DOUBT.search(flat[max(found.start() - 12, 0) : found.start()])
        if _AFTER_NOUN.match(lines, found.end()) and not doubted:
            return _kind(found[0])
    return None
