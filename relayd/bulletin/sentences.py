"""Reads the sentences that issue, change or end an alert, or that deny a threat.

A sentence ends an alert only if all of it is understood. One that only mentions an end, as
after "until" or "if", says nothing. Anything between the two is a doubt.

`prose` is single-spaced ASCII capitals, with a line end before and after each paragraph.
"""

import re
from collections.abc import Iterator
from datetime import datetime

from relayd.bulletin.evidence import (
    ALERT_NOUN,
    DENIED,
    LEVELS,
    LIST_OPENS,
    NOT_A_NAME,
    Alert,
    Evidence,
    clause_after,
    clause_before,
    places_in,
    read_list,
    sentences_of,
)
from relayd.bulletin.model import Level, Phase
from relayd.bulletin.scope import (
    is_ours,
    means_everywhere,
    names_another_issuer,
    places_among,
    sets_a_limit,
)

_WORD = r"(?:WARNING|WATCH|ADVISORY|ADVISORIES|THREAT|ALERT)(?:E?S)?"
# One pattern for each word, because a search that starts with a fixed word is much faster.
_NOUNS = [re.compile(word) for word in ("WARNING", "WATCH", "ADVISOR", "THREAT", "ALERT")]
_SUBJECT = re.compile(
    rf"{_WORD}\b{NOT_A_NAME}"
    rf"(?:(?:,|\.\.\.|/|,? AND/OR|,? AND|,? OR) ?(?:THE |AN? )?(?:TSUNAMI )?{_WORD}\b){{0,4}}"
)
_DETERMINER = re.compile(
    r"(?:(?:\b(?:THE|AN?|THIS|ALL(?: THE)?|OUR) )?"
    r"(?:(?:LOCAL|REGIONAL|MAJOR|WIDESPREAD|BASIN-WIDE|EARLIER|PREVIOUS|NATIONAL) )?TSUNAMI "
    r"|\b(?:THE|AN?|THIS|ALL) )\Z"
)
_CANCELLED = "CANCELL?ED|WITHDRAWN|RESCINDED|REVOKED|CALLED OFF"
_ENDED = (
    "ENDED|LIFTED|EXPIRED|TERMINATED|DISCONTINUED|PASSED|STOOD DOWN|OVER(?! (?!FOR|IN|AND)[A-Z0-9])"
    "|NO LONGER (?:IN EFFECT|IN FORCE|IN PLACE|VALID|ACTIVE|APPLIES|EXISTS)"
)
_STANDS = (
    "IN EFFECT|IN FORCE|IN PLACE|ISSUED|DECLARED|EXTENDED|EXPANDED|MAINTAINED|ACTIVE|VALID"
    "|CONTINUES?|REMAINS?|STANDS"
)
_NEW_LEVEL = r"(?:AN? )?(?:TSUNAMI )?(?P<new>WARNING|WATCH|ADVISORY|INFORMATION)"
_CHANGED = (
    r"(?:(?:DOWN|UP)GRADED|LOWERED|REDUCED|RAISED|CHANGED|REPLACED|SUPERSEDED) (?:TO|BY|WITH)"
)
_PREDICATE = re.compile(
    r"(?P<between> (?:(?:PREVIOUSLY |THAT WAS |WHICH WAS )?(?:ISSUED|IN EFFECT)(?= [^\n]{1,90}? "
    r"(?:IS|ARE|HAS|HAVE) )|FOR|FROM|TO|IN|ALONG) "
    r"(?:(?!\b(?:IS|ARE|HAS|HAVE|WILL|UNTIL|UNLESS|IF|WHEN)\b)[^.\n*]|\.\.\.){1,100}?)?"
    r"(?P<helpers>(?> (?:IS|ARE|HAS|HAVE|WAS|WERE|BEEN|BEING|BE|NOW|HEREBY|STILL|ALSO|THEREFORE"
    r"|OFFICIALLY|REMAINS?(?= IN)|CONTINUES?(?= IN)|WILL|SHALL|MAY|MIGHT|COULD|CAN|CANNOT|WOULD"
    r"|SHOULD|MUST|NOT|NEVER|YET|SOON|ONLY|(?:IS|HAS)N'T|EXPECTED TO|LIKELY TO)\b)*+)"
    rf" (?:(?:(?:{_CANCELLED}|{_ENDED}) AND (?:IS )?)?{_CHANGED} {_NEW_LEVEL}"
    rf"|(?P<cancelled>{_CANCELLED})|(?P<ended>{_ENDED})|(?P<stands>{_STANDS})"
    r"|REPLACES THE (?:TSUNAMI )?(?P<old>WARNING|WATCH|ADVISORY))\b"
)
_ACTIVE = re.compile(
    r"(?:\b(?:HAS|HAVE|IS|ARE)(?: NOW)?"
    r" (?P<verb>CANCELL?(?:ED|ING)|LIFT(?:ED|ING)|ENDED|ISSU(?:ED|ING))"
    r"|(?P<no_longer>THERE IS NO LONGER(?: ANY)?)"
    r"|(?P<under>\b(?:IS|ARE|REMAINS?)(?: NOW| STILL)? UNDER)) \Z"
)
_NEGATED = re.compile(r"\b(?:NOT|NEVER|CANNOT)\b|N'T\b")
_MODAL = re.compile(r"\b(?:WILL|SHALL|MAY|MIGHT|COULD|CAN|WOULD|SHOULD|MUST|SOON|TO)\b")
_MENTION = re.compile(
    r"\b(?:UNTIL|TILL|UNLESS|IF|WHEN|WHENEVER|ONCE|WHETHER|BEFORE|AFTER|WHILE|WHERE|AS SOON AS"
    r"|AS LONG AS|IN CASE|ASSUME|SHOULD|NO|NOT|NEVER|NOR|NEITHER)\b"
)
# All that may come before a sentence that ends an alert.
_PLAIN_OPENING = re.compile(
    r"(?:(?:BASED ON|IN VIEW OF|ACCORDING TO) [A-Z -]{1,60}?,? )?"
    r"(?:(?:THEREFORE|ACCORDINGLY|SO|NOW|UPDATE|AND|ALL CLEAR),? )?"
)
_NEXT_CLAUSE = re.compile(r"(?:, (?:AND |SO )?|\b(?:AND|SO) )\Z")
# What may follow it, and says nothing of where.
_ASIDE = re.compile(
    r"\b(?:(?:EFFECTIVE|AS OF|AT|FROM)(?: AT)? \d{1,2}:?\d\d[A-Z0-9 ]{0,30}$|EFFECTIVE IMMEDIATELY"
    r"|WITH IMMEDIATE EFFECT|(?:FROM|FOR) THIS (?:EARTHQUAKE|EVENT)|NOW|AT THIS TIME"
    r"|(?:(?:PREVIOUSLY|THAT WAS|WHICH WAS) )?(?:ISSUED|IN EFFECT)(?: EARLIER)?(?: BY THE"
    r" [A-Z ]{1,40} CENT(?:ER|RE))?|UNTIL FURTHER NOTICE"
    r"|(?:FOR|IN) (?:ALL (?:COASTAL )?(?:AREAS|COASTS|COUNTRIES)$|THE INDIAN OCEAN))\b"
)
_TIME = re.compile(r"\b(?:EFFECTIVE|AS OF|AT|FROM) (\d{1,2}):?(\d\d) ?(Z\b|UTC|GMT)?")
_SENTENCE_ENDS = re.compile(
    r"\n|(?<!\.)(?<!\bST)(?<!\bU\.S)[.!](?![.\w])|\.\.\.(?= ?(?:\n|\.|THIS |AN? |THE ))|\*|;"
    r"|,? (?:AND|BUT) (?=(?:AN?|THE) (?:TSUNAMI|WARNING|WATCH|ADVISORY)|REMAINS|CONTINUES)"
    r"|,? AND (?=(?:THERE (?:IS|ARE) )?NO )"
)
_STILL = re.compile(
    r"\b(?:IT|BUT|AND) (?:STILL )?(?:REMAINS|CONTINUES|STAYS|IS STILL)"
    r"(?: IN (?:EFFECT|FORCE|PLACE))?(?= (?:FOR|IN|ELSEWHERE)\b)"
)
_REPLACED = re.compile(rf"\b(?:IT|THEY) (?:IS|ARE|HAS BEEN|HAVE BEEN) {_CHANGED} {_NEW_LEVEL}")
_LEAD_IN = re.compile(r"([^\n.*:]{0,80}?) ?(:| -|\.\.\.|\n)[ \n*-]{0,4}\Z")
_OPEN_CONDITION = re.compile(r"\b(?:UNTIL|TILL|UNLESS|IF|WHEN|ONCE|BEFORE|AFTER|THAT)$")
_PLAIN_LABEL = re.compile(r"|SUBJECT|UPDATE|STATUS|NOTE|EVALUATION|ALL CLEAR|HEADLINE|[A-Z ]*\d+")
_PREPOSITION = re.compile(r"(?:FOR|IN|TO|ALONG|ON)\b:?")

_KIND = r"(?:(?:DESTRUCTIVE|WIDESPREAD|SIGNIFICANT|DAMAGING|[A-Z]+-WIDE) ){0,3}"
_NO_THREAT = [
    re.compile(form)
    for form in (
        rf"NO {_KIND}TSUNAMI (?:THREAT|DANGER|RISK|HAZARD)(?: EXISTS| IS EXPECTED)?\b",
        rf"NO {_KIND}TSUNAMI(?: WAVES)?(?: IS| ARE| WAS| HAS BEEN)? (?:EXPECTED|GENERATED)\b",
        r"NO (?:POSSIBILITY|THREAT|DANGER|RISK) (?:OF|FROM) (?:A )?TSUNAMI\b",
        r"NO TSUNAMI (?:WARNING|WATCH|ADVISORY)[A-Z,. ]{0,40}? IN EFFECT\b",
        r"TSUNAMI(?: WAVES| THREAT| DANGER| RISK| HAZARD)?"
        r"(?P<where> (?:TO|FOR|IN) [A-Z ]{1,50}?)? (?![A-Z ]{0,30}(?:LIKELY|IMPROBABLE))"
        + DENIED.format(more=""),
        r"NOT (?:EXPECTED TO|CAPABLE OF|HAVE THE POTENTIAL TO|LIKELY TO) "
        r"(?:GENERAT|CAUS|TRIGGER|PRODUC)(?:E|ING)? A TSUNAMI\b",
        r"NOT POSE A TSUNAMI (?:THREAT|RISK)\b",
    )
]
_CONDITION = re.compile(
    r"\b(?:IF|UNTIL|UNLESS|WHETHER|WHEN|ONCE|ASSUME|MEAN|NOT|CANNOT|YET|SO FAR|EXCEPT|OTHER"
    r"|ELSEWHERE|OUTSIDE|BEYOND|REST|REMAINING|BEFORE|NEXT|MINUTES|HOURS?"
    r"|APART|FALSE|RUMOU?RS?|TOO|PREMATURE|UNABLE|UNCLEAR)\b"
)

_END_WORD = re.compile(
    r"\b(?:CANCELL?(?:ED|ING|S)?|WITHDRA(?:WN|WS?)|RESCINDED|REVOKED|(?:CALLED|TAKEN) OFF"
    r"|END(?:ED|S)|LIFT(?:ED|S)?|EXPIRE[DS]|TERMINATED|DISCONTINUED|ANY ?MORE|ANY LONGER"
    r"|(?<!WAVE )HAS(?: NOW)? PASSED|NO (?:FURTHER|MORE) (?:TSUNAMI )?(?:THREAT|DANGER|RISK)"
    r"|ST(?:OO|AN)D DOWN|NO LONGER|ALL[ -]CLEAR|REMOVED|DROPPED|RELEASED|CEASE[DS]|LAPSE[DS]"
    r"|(?:IS|ARE)(?: NOW)? (?:OVER(?! \d)|CLEAR|SAFE|OUT OF DANGER)|DOWNGRADED|AT AN END)\b"
)
# Something has been done to an alert, whatever the verb.
_DONE_TO_ALERT = re.compile(
    r"\b(?:WARNING|WATCH|ADVISORY|ALERT)(?:E?S)?(?: (?:FOR|IN) [A-Z ,.]{1,100}?)?"
    r" (?:IS|ARE|HA(?:S|VE)(?: BEEN)?)(?: NOW| HEREBY)? (?!UPDATED|UNCHANGED|CONFIRMED|CONTINUED)"
    r"(?:[A-Z]+ED|VOID|OFF)(?: (?:FOR|IN) |$)"
)
_OF_DANGER = re.compile(rf"{ALERT_NOUN.pattern}|\b(?:TSUNAMI (?:IS|HAS|WAVES)|DANGER|RISK)\b")
_THE_REST = re.compile(
    r"\b(?:ELSEWHERE|EVERYWHERE ELSE|THE (?:REST|REMAINDER|OTHERS)|ALL OTHERS"
    r"|(?:OTHER|REMAINING|EARLIER|PREVIOUS) (?:[A-Z]+ )?"
    r"(?:AREA|COAST|COUNTR|PLACE|REGION|ZONE|STATE|ISLAND|WATCH|WARNING|ADVISOR|ALERT)[A-Z]*+"
    r"(?! CENT)|(?:NAMED|LISTED|MENTIONED) (?:BEFORE|EARLIER|PREVIOUSLY|IN (?:MESSAGE|BULLETIN))"
    r"|(?:PREVIOUSLY|FORMERLY|NOT) (?:NAMED|LISTED|MENTIONED|UNDER))\b"
)
_NOT_NOW = re.compile(
    r"\b(?:UNTIL|TILL|UNLESS|IF|WHEN|WHENEVER|ONCE|WHETHER|AS SOON AS|ASSUME|WAIT|AWAIT)\b"
    r"|\b(?:WHERE|AFTER|BEFORE) (?:AN?|THE) (?:TSUNAMI )?[A-Z]+ (?:IS |HAS (?:BEEN )?)?$"
    r"|(?:\b(?:NOT|NEVER|CANNOT|WILL|SHALL|WOULD|MUST)|N'T)(?: (?:YET|BE|BEEN|SOON|ONLY))* $"
    r"|\b(?:MAY|MIGHT|COULD|CAN|SHOULD|TO)(?: [A-Z]+)? BE (?:[A-Z]+,? (?:OR |AND )?){0,4}$"
)
_OTHER_HAZARD = re.compile(
    r"\b(?:FLOOD|STORM|GALE|WIND|SURF|RAIN|FIRE|ASH|WEATHER|HURRICANE|CYCLONE|TYPHOON) [WA]"
)


def read_sentences(prose: str, evidence: Evidence, is_first: bool) -> None:
    """Add what the sentences state. The first message of a series has no alert to end."""
    done, understood = 0, bytearray(len(prose))
    listed = {a.level for a in evidence.alerts if a.closes and a.areas}
    for start in sorted(found.start() for noun in _NOUNS for found in noun.finditer(prose)):
        if start < done or prose[start - 1] != " " or not (subject := _SUBJECT.match(prose, start)):
            continue
        done = subject.end()
        if opening := _DETERMINER.search(prose, max(start - 32, 0), start):
            first = opening.start()
            active = _ACTIVE.search(prose, max(first - 26, 0), first)
            said = None if active else _PREDICATE.match(prose, done)
            if found := active or said:
                _read_sentence(prose, first, subject, active, said, evidence, listed)
                understood[found.start() : found.end()] = b"\x01" * len(found[0])
            elif evidence.alerts and evidence.alerts[-1].threatens:
                evidence.alerts += _without_verb(prose, first, subject)
    if not is_first:
        evidence.doubts += _unread_ends(prose, understood, evidence.alerts)


def _without_verb(prose: str, start: int, subject: re.Match[str]) -> list[Alert]:
    """Read an alert that shares the verb of the one before, as in "and a warning for Greece"."""
    level, rest = LEVELS.get(subject[0]), _rest(prose, subject.end())
    is_joined = prose.endswith((" AND ", ", "), 0, start) and rest.startswith((" FOR ", " IN "))
    is_label = prose.endswith(("\n", ". ", "* "), 0, start) and rest.startswith(":")
    if not (level and (is_joined or is_label)) or _MENTION.search(clause_before(prose, start)):
        return []
    areas, is_whole = places_in(rest.removeprefix(" FOR").removeprefix(" IN").removeprefix(":"))
    return [Alert(level, None, areas, prose[start : subject.end()] + rest)] if is_whole else []


def may_end_an_alert(sentence: str) -> re.Match[str] | None:
    """Find a word that ends something now, rather than later or on a condition."""
    found = _END_WORD.finditer(sentence)
    return next((each for each in found if not _NOT_NOW.search(sentence, 0, each.start())), None)


def _unread_ends(prose: str, understood: bytearray, alerts: list[Alert]) -> list[str]:
    """Return the first sentence that may end an alert in words that were not understood."""
    ends = [alert for alert in alerts if alert.closes]
    only_ends = bool(ends) and not any(alert.threatens for alert in alerts)
    if only_ends and any(not alert.areas and not alert.is_label for alert in ends):
        return []
    for start, end in sentences_of(prose):
        sentence = prose[start:end]
        if sentence.startswith("REASON - "):  # of a retraction, whose banners say what holds
            continue
        word, rest = may_end_an_alert(sentence), _THE_REST.search(sentence)
        is_changed = not only_ends and _DONE_TO_ALERT.search(sentence)
        if not (word or rest or is_changed) or _OTHER_HAZARD.search(sentence):
            continue
        if word:
            # A banner is followed by its list, and has been read as one.
            is_banner = " APPLIE" in sentence[word.end() :] or LIST_OPENS.match(prose, end)
            is_read = is_banner or understood[start + word.start()]
            names_alert = _OF_DANGER.search(sentence) or any(places_among(sentence))
            if not is_read and (rest or (names_alert and not only_ends)):
                return [sentence.strip()]
        elif not any(understood[start:end]) and not _NOT_NOW.search(sentence):
            # Its verb is not known, but it is about an alert.
            nouns = (each[0] for each in ALERT_NOUN.finditer(sentence))
            if any(noun != "THREAT" for noun in nouns):
                return [sentence.strip()]
    return []


def no_threat(prose: str) -> Iterator[tuple[str, ...] | None]:
    """Yield the places of each plain denial of a threat: () for everywhere, None if unknown."""
    for form in _NO_THREAT:
        for found in form.finditer(prose):
            before, after = clause_before(prose, found.start()), _rest(prose, found.end())
            after = (found.groupdict().get("where") or "") + after
            if before[-1:].isalpha() or "?" in after or _CONDITION.search(f"{before} {after}"):
                continue
            scope = _ASIDE.sub("", after).strip(" ,")
            if where := _PREPOSITION.match(scope):
                places, is_whole = places_in(scope[where.end() :])
                yield places if is_whole else None
            else:
                yield None if _PREPOSITION.match(before) else ()


def _read_sentence(
    prose: str,
    start: int,
    subject: re.Match[str],
    active: re.Match[str] | None,
    said: re.Match[str] | None,
    evidence: Evidence,
    listed: set[Level | None],
) -> None:
    """Add what a sentence states. `listed` are the levels that a banner ends for its list."""
    before = clause_before(prose, active.start() if active else start)
    end = said.end() if said else subject.end()
    quote = prose[start:end]
    words = re.findall("WARNING|WATCH|ADVISOR|THREAT|ALERT", subject[0])
    levels = list(dict.fromkeys(LEVELS.get(w.replace("ADVISOR", "ADVISORY")) for w in words))
    helpers, between = (said["helpers"], said["between"] or "") if said else ("", "")
    phase = _phase(said, active)
    # "The warning for Malta stands until it is cancelled" has no predicate of ending.
    is_mention = bool(_MENTION.search(between) or _MENTION.search(_own_clause(before)))
    if _NEGATED.search(helpers):
        if phase and not is_mention:
            evidence.denials.append(quote)
        return
    if is_mention:
        return
    rest = _rest(prose, end)
    areas, is_whole = _scope(prose, end, between, rest)

    if phase is None:
        is_future = _MODAL.search(helpers) and not quote.endswith(("REMAIN", "CONTINUE", "EFFECT"))
        is_past = " WAS" in helpers or " WERE" in helpers
        # "The threat may continue" and "the alert will remain in effect" name no level.
        if is_future or is_past or (words[0] in ("THREAT", "ALERT") and _MODAL.search(helpers)):
            return
        if words[0] == "THREAT" and "TSUNAMI" not in quote:
            return
        if active and active["under"] and not areas:
            areas, is_whole = places_in(before)
        if not is_whole and (active or _PREPOSITION.match((between or rest).strip())):
            evidence.elsewhere = evidence.elsewhere or quote
        evidence.alerts += [Alert(level, None, areas, quote) for level in levels]
        if said and said["old"] and LEVELS[said["old"]] not in levels:
            evidence.alerts.append(Alert(LEVELS[said["old"]], Phase.END, areas, quote))
        return

    if _MODAL.search(helpers):
        return
    sentence = before + prose[active.start() if active else start : end] + rest
    is_foreign = active and active["verb"] and evidence.provider
    if names_another_issuer(sentence, evidence.provider) or (
        is_foreign and not is_ours(before, evidence.provider)
    ):
        evidence.doubts.append(quote)
        return
    where = " ".join(filter(None, (_ASIDE.sub("", each).strip(" ,.") for each in (between, rest))))
    everywhere = not areas and means_everywhere(where, evidence.provider, evidence.product)
    is_whole = is_whole or everywhere
    # The banner's list says where, unless the sentence takes something away from it.
    is_listed = listed and listed.issuperset(filter(None, levels)) and not (said and said["new"])
    if is_listed and not (is_whole or sets_a_limit(f"{before} {where}")):
        return
    # A label or a heading may say where or when, as in "Fiji: the warning is cancelled".
    if not before and (lead := _LEAD_IN.search(prose[max(start - 90, 0) : start])):
        label = lead[1].strip()
        if _OPEN_CONDITION.search(label):
            return
        named, is_all = places_in(label.removeprefix("FOR "))
        if is_all:
            # Under a banner, the line above is the end of its list.
            areas = areas if everywhere and is_listed else areas or named
        elif lead[2] in (":", " -") and not areas and not _PLAIN_LABEL.fullmatch(label):
            is_whole = False
    is_whole = is_whole and not _is_later(f"{between} {rest}", prose, evidence.issued_at)
    change = said if said and said["new"] else _REPLACED.search(prose, end, end + len(rest) + 80)
    new = LEVELS[change["new"]] if change else None
    if new and (new is not Level.INFORMATION or is_whole):
        evidence.alerts.append(Alert(new, Phase.ONGOING, areas, quote))
    is_plain = bool(active or _PLAIN_OPENING.fullmatch(before) or _follows_clause(before))
    # "Warning cancelled" without a verb is a headline, or else part of another sentence.
    if not is_whole or not is_plain or (before and not helpers and not active) or "ONLY" in helpers:
        evidence.doubts.append(quote)
        return
    if still := _STILL.search(prose, end, end + len(rest) + 80):
        standing = _scope(prose, still.end(), "", _rest(prose, still.end()))[0]
        evidence.alerts += [Alert(level, Phase.ONGOING, standing, still[0]) for level in levels]
    for level in levels:
        if level is not new or new is None:
            is_all = words[0] in ("THREAT", "ALERT") and not new
            evidence.alerts.append(Alert(level, phase, areas, quote, is_all, everywhere=everywhere))


def _is_later(words: str, prose: str, issued_at: datetime | None) -> bool:
    """Return whether they name a time that is not known to have come."""
    if not (named := _TIME.search(words)):
        return False
    if named[3] and issued_at:
        ahead = int(named[1]) * 60 + int(named[2]) - issued_at.hour * 60 - issued_at.minute
        return 0 < ahead % (24 * 60) < 12 * 60
    # A local time is known only if it is the time of issue, at the top.
    return len(re.findall(rf"\b{named[1]}:?{named[2]}(?!\d)", prose)) < 2


def _phase(said: re.Match[str] | None, active: re.Match[str] | None) -> Phase | None:
    """Return how the sentence ends the alert that it is about; None if it says that it stands."""
    if said:
        if said["cancelled"]:
            return Phase.CANCELLATION
        return Phase.END if said["ended"] or said["new"] else None
    verb = active["verb"] or "" if active else ""
    if verb.startswith("CANCEL"):
        return Phase.CANCELLATION
    return Phase.END if (active and active["no_longer"]) or verb[:3] in ("LIF", "END") else None


def _own_clause(before: str) -> str:
    """Drop earlier clauses, as the first in "no waves were seen, and the watch is ended"."""
    return "" if _follows_clause(before) else before


def _follows_clause(before: str) -> bool:
    """Return whether these words are a complete clause that sets no condition."""
    if not _NEXT_CLAUSE.search(before) or re.search(r"\b(?:THAT|WAIT|SAY)", before):
        return False
    is_joined = before.endswith(("AND ", "SO ")) or before.startswith(("AS ", "SINCE ", "BECAUSE "))
    return is_joined and {"NO", "NOT"}.issuperset(_MENTION.findall(before))


def _rest(prose: str, start: int) -> str:
    """Return what is left of the sentence."""
    found = _SENTENCE_ENDS.search(prose, start, start + 600)
    return prose[start : found.start() if found else start + 600]


def _scope(prose: str, end: int, between: str, rest: str) -> tuple[tuple[str, ...], bool]:
    """Return a sentence's places, and whether all that it says of them is understood."""
    if rest.strip(" :") == "FOR" and prose[end + len(rest) : end + len(rest) + 1] == "\n":
        listed = read_list(prose, end + len(rest))
        return listed, bool(listed)
    if not rest.strip(" .=-") and (opens := LIST_OPENS.match(prose, end)):
        listed = read_list(prose, opens.end())
        return listed, bool(listed)
    areas: tuple[str, ...] = ()
    is_whole = "?" not in clause_after(prose, end) + prose[end : end + 1]
    for words in (between, rest):
        if words := _ASIDE.sub("", words).strip(" ,."):
            where = _PREPOSITION.match(words)
            words = re.split(r" (?:UNTIL|EFFECTIVE)\b", words)[0] if where else words
            places, is_all = places_in(words[where.end() :]) if where else ((), False)
            areas += () if re.search(r"\b(?:EXCEPT|NOT|OUTSIDE)\b", words) else places
            is_whole = is_whole and is_all and not _MENTION.search(rest)
    return areas, is_whole
