"""Decides whose alert a sentence is about, and whether its words for an area mean all of it.

`prose` is single-spaced ASCII capitals, with a line end before and after each paragraph.
"""

import re
from collections.abc import Collection, Iterator
from itertools import islice

from relayd.bulletin.countries import country_key, is_country, is_place
from relayd.bulletin.evidence import ALERT_NOUN, OPEN_END, Alert, places_in, sentences_of
from relayd.bulletin.model import Level
from relayd.bulletin.providers import INSTITUTION, Product, own_words, provider_named

_ACTS = (
    r"(?:ISSU|DECLAR|CANCELL?|LIFT|END|WITHDR[AE]WN?|REVOK|RESCIND|MAINTAIN|POST|RAIS|PLAC|EXTEND"
    r"|ANNOUNC|DOWNGRAD|UPGRAD|TERMINAT|CALL|KEEP|KEPT|PUT|SENT)(?:E?[DS]|ING)?"
)
_ADVERB = r"(?:(?:NOW|ALSO|JUST|ALREADY|TODAY|HEREBY|THEREFORE) )?"
# "Turkey is placed under a watch" does not say who placed it there.
_ACTOR_ENDS = re.compile(
    rf" {_ADVERB}(?:(?:HAS|HAVE|(?:IS|ARE)(?= [A-Z]+ING)) {_ADVERB})?{_ACTS}\b"
    r"(?! (?:UNDER|ON|IN|FROM|BY)\b)|(?P<owns>'S\b)"
)
_ACTOR_FOLLOWS = re.compile(
    rf"\b(?:{_ACTS} (?:(?:FOR|IN) [A-Z ]{{1,40}}? )?BY|(?:WARNING|WATCH|ADVISORY) (?:FROM|OF|BY))"
    r" (?=((?:(?!(?:IS|ARE|HAS|HAVE|FOR|IN|AT|TO|ON|REMAINS?)\b)[A-Z/-]++ ?){1,7}))"
)
_SOURCE = re.compile(r"\bACCORDING TO (?:THE )?([A-Z -]{1,60}?),? (?:THE|ALL|AN?) ")
_NAME_OPENS = re.compile(r",|\.\.\.|:|\b(?:THAT|AND|AS|SO|WHILE|ALTHOUGH|NOTE|(?<!OF )THE)\b")
_OURS = re.compile(r"\b(?:WE|US|OUR|THIS)\b")
_FAR = re.compile(
    r"\b(?:NEAR|CLOSE|AROUND|WITHIN|VICINITY)[A-Z0-9 ]{1,40}?\b(?:SOURCE|EPICENT|(?:EARTH)?QUAKE)"
    r"|\b(?:OTHER|ANOTHER|ELSEWHERE|OUTSIDE|ABROAD|OVERSEAS|DISTANT|FOREIGN|COUNTRIES|NATIONS"
    r"|(?:THEIR|ITS) OWN|(?:SOURCE|EPICENTRAL) (?:REGION|AREA)"
    r"|(?:PARTS? OF THE|(?:SOUTH|NORTH|EAST|WEST)[A-Z]{0,7}) (?:PACIFIC|CARIBBEAN|ATLANTIC))\b"
)
# A place after these words is where the waves come from or were seen, and not the alert's area.
_CAUSE = re.compile(
    r"\b(?:(?:EARTH)?QUAKE (?:IN|OFF|NEAR|OF)|FROM|AFTER|FOLLOWING|DUE|OWING|BECAUSE|SINCE|AS|GIVEN"
    r"|BASED|OBSERVED|SEEN|RECORDED|MEASURED|READINGS?)\b(?:(?! FOR )[A-Z0-9 .]){0,80}$"
)
# The parameters and the masthead name places too, but say nothing of an alert there.
_NOT_OF_ALERTS = re.compile(r"EARTHQUAKE|EPICENT|LOCATION|ORIGIN|REGION\b|CENT(?:ER|RE)|\d\.\d")
_REFERS_BACK = re.compile(
    r" ?(?:THIS|THAT|IT)\b.{0,30}?\b(?:APPL|EFFECT|VALID|COVER|CONCERN|INCLUD)"
)
# A list, and what relayd's own drafts say of another event and of a retraction's reason.
_OWN_LINES = re.compile(r"ALERT APPLIES|^ ?A SEPARATE |^ ?REASON - ")
_MOST_FOLLOWING = 3  # sentences after an end, that may still belong to it
_MOST_WORDS = 4  # in the name of a place

_ALL = r"(?:ALL|EVERY|EACH|ANY|ENTIRE|WHOLE|THROUGHOUT|ACROSS)"
_AREA = (
    r"(?:AREA|COAST|COASTLINE|SHORE|SHORELINE|COUNTRY|COUNTRIE|NATION|STATE|REGION|ZONE|PLACE"
    r"|LOCATION|TERRITORY|TERRITORIE|BASIN|OCEAN|SEA|RECIPIENT|SUBSCRIBER|POINT)S?"
)
_EVERYWHERE = re.compile(
    rf"(?:(?:FOR|IN|TO|ALONG|ON|OVER) )?(?:EVERYWHERE|IN FULL|ENTIRELY|COMPLETELY|ALTOGETHER"
    rf"|(?:BASIN|OCEAN|REGION|NATION)-?WIDE|(?:THE )?{_ALL}(?: (?:{_ALL}|OF|THE|OUR|ITS|COASTAL"
    rf"|MEMBER|FORECAST|SERVICE|WARNING|AFFECTED|PREVIOUSLY|WARNED|ALERTED|THREATENED|{_AREA}"
    r"|AND)\b)*)(?P<clause> .*)?"
)
# All that may follow such words: whose areas they are, or that they had the alert.
_PLAIN_CLAUSE = re.compile(
    rf"(?: (?:{_AREA}|THAT|WHICH|WHERE|IT|ITS|WE|US|OUR|THIS|THE|AN?|OF|IN|BY|TO|FOR|UNDER|WITHIN"
    r"|IS|ARE|WAS|WERE|HAS|HAD|HAVE|BEEN|CENT(?:ER|RE)|PROVIDER|SERVICE|SYSTEM|AGENCY|OFFICE"
    r"|MESSAGES?|BULLETINS?|PRODUCT|TSUNAMI|WARNING|WATCH|ADVISORY|ALERT|RESPONSIBILITY|RESPONSIBLE"
    r"|COVERAGE|(?:COVER|SERV|MONITOR|CONCERN|AFFECT|WARN|ALERT|APPLI)(?:E?[DS]|E)?|EARLIER"
    r"|PREVIOUS(?:LY)?|BEFORE|WITHOUT EXCEPTION"
    r"|(?:NAMED|LISTED|MENTIONED)(?= (?:BEFORE|EARLIER|PREVIOUSLY|IN (?:OUR |THE )?(?:EARL|PREV)))"
    r"|(?<=PREVIOUSLY )(?:NAMED|LISTED|MENTIONED))\b)*"
)
# Any one word may say what the provider does for them, as in "that we watch" or "in our care".
_OF_PROVIDER = re.compile(
    r"(?:(?<= WE)|(?<= OUR)|(?<= ITS)|(?<= CENT(?:ER|RE))|(?<= PROVIDER)) [A-Z]+$"
    r"| [A-Z]+ED(?= BY (?:US|THIS|OUR|(?:THE )?CENTRE)\b)"
)
_LIMITS = re.compile(
    r"\b(?:EXCEPT[A-Z]*|EXCLUDING|APART|SAVE|BUT|ONLY|SOME|MOST|MANY|SEVERAL|CERTAIN|FEW|PART[A-Z]*"
    r"|OTHERS?|REST|REMAIN[A-Z]*|ELSEWHERE|OUTSIDE|BEYOND|NEAR[A-Z]*|FAR[A-Z]*|DISTANT|THAN|BETWEEN"
    r"|(?:NORTH|SOUTH|EAST|WEST)[A-Z]*|CENTRAL|IF|WHEN|WHERE|ONCE|UNTIL|UNLESS|AFTER|PROVIDED"
    r"|PENDING|SUBJECT|NOT?|WITHOUT|TOMORROW|TONIGHT|DAWN|NOON|MIDNIGHT|FROM|AT)\b|[\d?]"
)


def means_everywhere(words: str, provider: str | None, product: Product) -> bool:
    """Return whether these words, such as "for every coast that we serve", leave nothing out."""
    for name in filter(None, (provider, *_short_names(provider))):
        words = words.replace(name, "CENTRE")
    if product.sea:
        words = re.sub(rf"\b{product.sea}\b", "OCEAN", words)
    found = _EVERYWHERE.fullmatch(words.replace("'S", ""))
    if not found:
        return False
    clause = _OF_PROVIDER.sub(lambda w: w[0] if sets_a_limit(w[0]) else "", found["clause"] or "")
    return bool(_PLAIN_CLAUSE.fullmatch(clause))


def sets_a_limit(words: str) -> bool:
    """Return whether these words confine a statement to a part of an area, or to a condition."""
    return bool(_LIMITS.search(words) or any(places_among(words)))


def is_ours(actor: str, provider: str | None) -> bool:
    """Return whether these words end in a name for the message's own provider."""
    words = own_words(_NAME_OPENS.split(actor)[-1])
    return bool(_OURS.search(actor)) or words <= _words_for(provider)


def names_another_issuer(sentence: str, provider: str | None) -> bool:
    """Return whether it says that another institution or a country issued or ended an alert."""
    actors = [found[1] for form in (_ACTOR_FOLLOWS, _SOURCE) for found in form.finditer(sentence)]
    noun = ALERT_NOUN.search(sentence)
    if noun and (found := _ACTOR_ENDS.search(sentence, 0, noun.start())):
        actor = _NAME_OPENS.split(sentence[: found.start()])[-1]
        if not (found["owns"] and is_place(actor)):
            actors.append(actor)
    return any(
        (INSTITUTION.search(actor) or is_place(actor))
        and not is_ours(actor, provider)
        and own_words(actor).isdisjoint(_words_for(provider) - {"NATIONAL"})
        for actor in actors
    )


def places_among(words: str) -> Iterator[str]:
    """Yield the known places in a sentence, without those that only say where the source is."""
    found = list(re.finditer("[A-Z]+", words))
    for first, start in enumerate(found):
        for last in found[first : first + _MOST_WORDS]:
            name = words[start.start() : last.end()]
            if is_place(name) and not _CAUSE.search(words, 0, start.start()):
                yield name


def places_spoken_of(prose: str) -> set[str]:
    """Return the keys of the places that the sentences name, apart from the earthquake's."""
    sentences = (prose[start:end] for start, end in sentences_of(prose))
    plain = (each for each in sentences if not _NOT_OF_ALERTS.search(each))
    return {country_key(name) for each in plain for name in places_among(each)}


def limit_after(end: Alert, prose: str, read: Collection[str], product: Product) -> str | None:
    """Return a sentence after an end that may take a place or a time out of it.

    `read` are the words of the sentences that have been understood by themselves.
    """
    if (place := prose.find(end.quote)) < 0:
        return None
    rest, ended = prose[place : place + 3000] + "\n", set(map(country_key, end.areas))
    following = (rest[a:z] for a, z in sentences_of(rest) if a >= len(end.quote))
    for sentence in islice(following, _MOST_FOLLOWING):
        if _OWN_LINES.search(sentence) or any(each in sentence for each in read):
            continue
        if _REFERS_BACK.match(sentence) and sets_a_limit(sentence) and "MESSAGE" not in sentence:
            return sentence.strip()
        # A list goes on in the next line, and a regional product names its places everywhere.
        if not (product.places or places_in(sentence)[1] or _NOT_OF_ALERTS.search(sentence)):
            named = set(map(country_key, places_among(sentence)))
            # A list outranks a sentence that only mentions one of its places.
            is_limit = _LIMITS.search(sentence) or ALERT_NOUN.search(sentence)
            if (named & ended and is_limit) if ended else named:
                return sentence.strip()
    return None


def own_prose(
    prose: str,
    provider: str | None,
    product: Product,
    structure: Collection[Alert],
    denials: Collection[tuple[str, ...] | None],
) -> str:
    """Return the prose without the sentences that are, for sure, about another area.

    That takes a message whose own area and level are known from its `structure` (title, banners
    and codes), or from its product and the places for which it `denies` a threat.
    """
    denied = {name for places in denials for name in places or ()}
    listed = {name for alert in structure for name in alert.areas}
    is_information = bool(structure) and all(a.level is Level.INFORMATION for a in structure)
    if product.places:
        own = {*product.places, *product.parts}
        is_safe = () in denials or product.places[0] in denied or (is_information and any(denials))
        is_known = bool(structure) or is_safe
    else:
        own = listed | denied
        is_safe = is_information and bool(denials)
        is_known = bool(listed) or is_safe
    if not is_known:
        return prose
    keys = set(map(country_key, own))

    def is_about_others(sentence: str) -> bool:
        is_alert = ALERT_NOUN.search(sentence)
        if not (is_alert or (product.places and is_safe and "WAVE" in sentence)):
            return False
        is_theirs = names_another_issuer(sentence, provider)
        if not (is_theirs or product.places) or OPEN_END.search(sentence):
            return False
        places = set(places_among(sentence))
        # Alaska and Hawaii are parts of one country, but a product is about one of them.
        names = filter(is_country, places) if product.places else places
        is_own = not keys.isdisjoint(map(country_key, names))
        if is_own or any(name in sentence for name in product.places + product.parts):
            return False
        if product.places and is_safe and is_theirs:
            return True
        # After a local earthquake, the coasts near the source are the message's own.
        return bool(places or ((is_safe or is_theirs) and _FAR.search(sentence)))

    kept, done = [], 0
    for start, end in sentences_of(prose):
        if is_about_others(prose[start:end]):
            kept.append(prose[done:start])
            done = end
    return "".join([*kept, prose[done:]])


def _words_for(provider: str | None) -> set[str]:
    initials = "".join(word[0] for word in (provider or "").split())
    return {*own_words(provider or ""), *_short_names(provider), initials}


def _short_names(provider: str | None) -> tuple[str, ...]:
    known = provider_named(provider)
    return known.short_names if known else ()
