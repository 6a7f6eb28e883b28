"""Reads the words of a reply, for signs that a person wrote it or that a machine did. Pure.

No list of phrases is complete, so the lists do not decide alone: see `match.py`.
The patterns see text in lower-case ASCII, in which other scripts are transliterated.
"""

import re

from anyascii import anyascii

from relayd.formats.mime import ADDRESS

MAX_READ = 3000  # characters at the top of a reply
MAX_OPENING = 20  # words


def plain(text: str) -> str:
    return re.sub(r"['`]", "", anyascii(text).lower())


def _words(stems: str) -> re.Pattern[str]:
    """Compile a pattern for any of these stems. `_` is a space, and `$` the end of a word."""
    choices = plain("|".join(stems.split())).replace("_", r"[ -]").replace("$", r"\b")
    return re.compile(rf"\b(?:{choices})")


# What mail programs put before a subject when a person presses "Reply".
REPLY_PREFIXES = frozenset(
    plain(
        "re aw sv vs r rif res resp antw odp ynt atb vá ats bls απ σχετ отв ответ відп "
        "רד השב תשובה رد 回复 回覆 答复 返信 회신"
    ).split()
)
# What gateways add to the subject of mail from outside, and relayd to its own.
_TAGS = _words(
    "ext$ extern est esterno εξωτερικ harici dis$ внешн e$ mail$ email$ sender$ caution$ "
    "exercise$ test$ correction$ amendment$ retraction$"
)
AUTOMATIC = _words(
    """
    out_of_(the_)?office(?!_hours) auto(matic|mated|matically)?_?(reply|respon|generated|answer)
    réponse_automatique absente?_du_bureau risposta_automatica fuori_(sede|ufficio)
    res(pues|pos)ta_automatica fuera_de_(la_)?oficina fora_do_escritório automatische?_antwo
    abwesen otomatik_(yanıt|cevap) ofis_dışında αυτόματη_απάντηση εκτός_γραφείου autosvar
    automatiskt?_svar автоматический_ответ автоответ
    """
)
_SIGNS = {
    "it speaks of an absence": _words(
        """
        (on|annual|sick|maternity|parental)_leave vacation holiday ooo$ no_longer not_monitored
        (am|im|be|currently|presently)_(away|out$|off$|travel|unavailable|not_in$|closed)
        away_(until|till|from_(the_office|my)) (be|am|im)_back back_(on|in_the_office) my_return
        (will|i)_return returning_on limited_access business_trip office_is_closed has_left
        absen congé vacances de_retour mon_retour assen[tz] ferie$ rientr ausen vacaciones férias
        regres de_vuelta urlaub nicht_im_(büro|haus) wieder_(erreichbar|im$|da$) afwezig vakantie
        απουσ άδεια$ επιστρέψ izin(de|li) tatil döneceğ отпуск отсутств відпуст urlop nieobecn
        concediu odsut godišnj semester ferie frånvar fravær poissa lomalla
        בחופשה מחוץ_למשרד إجازة خارج_المكتب 不在 休暇
        """
    ),
    "it reads like a ticket system's or a robot's": _words(
        """
        ticket (case|request|incident|reference)_(number|no$|id$|#?\\d) help_?desk service_desk
        automat(ic|ed|iq|isch|isk) αυτόματ otomatik автоматич do_not_reply ne_pas_répondre
        non_rispondere no_respond(a|er) nao_responda nicht_antworten
        your_(request|enquiry|inquiry|query|case) (message|e?_?mail)_(has_been|was)_(rec|logged|reg)
        thanks?_(you_)?for_(contacting|writing|reaching|getting_in) get_back_to_you
        will_(be_)?(reply|respond|answer|process|review|handl|look_at|dealt|read$|in_touch)
        répondr(ons|ai)$ risponder(emo|ò)$ responder(emos|é)$ bearbeit melden_uns θα_απαντήσ
        (working|business)_days? votre_demande meilleurs_délais sera_traité jours_ouvr
        (sua|tua|vostra)_richiesta su_solicitud seu_pedido ihre_anfrage αίτημά_σας talebiniz
        ваша?_(заявк|обращени) protocoll?[oa] πρωτοκ verify_(that|your) click_(on_)?(the|this|here)
        """
    ),
}
TROUBLE = _words(
    """
    quarantin quaranten cuarentena καραντίν karantina spam$ virus blocked rejected refused
    moderat(or|ion) held_for awaits?_(approval|moder) undeliver unknown_(user|subscriber|recip)
    (not|never|nt)_(been_|be_|yet_)?(deliver|receiv|read$|open) (cannot|cant|unable_to)_(read|open)
    (didnt|havent|couldnt|could_not)_(receiv|get|read|open|pass) nothing_received mailbox_(is_)?full
    unreadable illegible wrong_(address|person|recipient) unsubscribe remove_(me|us|this)
    (pas|non|rien)_(reçu|ricevut|remis|consegnat) no_(hemos_|se_ha_)?recibi nao_receb
    nicht_(erhalten|zugestellt) δεν_(ελήφθη|λάβαμε|παραδ) alınmadı не_(получ|доставл)
    """
)
_WRONG_ADDRESS = _words(
    """
    (wrong|incorrect|invalid)_(e?_?mail|address|person|recipient|contact|mailbox|number)
    (not|isnt)_the_(right|correct)_(e?_?mail|address|person|recipient|contact)
    address_is_(wrong|incorrect|not_(right|correct|valid)|no_longer_(valid|used|in_use))
    (i_have|ive)_(left|retired)(\\s?[.,;]|(?!.)|_the_(inst|agency|organi|service|company))
    no_longer_works?_(here|at|for) mauvaise?_(adresse|destinataire) adresse_(erron|incorrect)
    erreur_d(e_destinataire|adresse) (indirizzo|destinatario)_(errato|sbagliato)
    (dirección|correo|destinatario)_(incorrect|equivocad|erróne) endereço_(errado|incorre)
    falscher?_(adresse|empfänger) λάθος_(διεύθυνση|παραλήπτ) yanlış_adres неверный_адрес
    """
)
_CONFIRMS = _words(
    """
    receiv receipt$ rcvd$ ack$ acknowledg confirm noted$ understood roger$ copy$ copied$ seen$
    read$ got_it ok$ okay$ wilco$ will_do on_it$ yes$ siren evacu(at|an|aç|az) alerted activated
    reçu$ réception lu$ noté$ compris vu$ ricevut ricezione conferm letto$ presa_visione
    recibid recibo$ enterad leído$ recebid recebemos receção erhalten verstanden bestätig gelesen
    ontvangen ελήφθη λήφθηκε λάβαμε παρελήφθη λήψη επιβεβαι εντάξει alındı aldık anlaşıldı tamam
    получен получил принят подтвержд отриман primljen zaprimljen prejet primit otrzyma odebran
    mottatt mottaget modtaget vastaanotettu diterima התקבל קיבלנו الاستلام استلام 收到 受信 了解
    """
)
_FORM_LETTER = _words(
    "(your|votre|su|sua|suo|tua|seu|ihre|uw)_(mess|mens|e?_?mail|courri|correo|nachricht|bericht) "
    "μήνυμά_σας mesajınız ваше_(письмо|сообщение)"
)
_THANKS = _words("thank merci grazie gracias obrigad danke ευχαριστ teşekkür спасибо شكرا תודה")
_QUOTE = re.compile(
    r"^(?:>|-{4}|_{4}|-- ?$"  # a quotation, a rule or a signature
    r"|From: |\*?\w{1,12} ?:.*<.*@"  # the head of the quoted mail
    r"|.*\d:\d\d.*(?:\n.+)?: ?$|.*@.*: ?$)",  # "On Monday at 14:30, ... wrote:"
    re.M,
)
_CONTACT = re.compile(r"[^\d.!]{0,50}: *\+?[\d ()./-]{7,25}")  # "Out of hours: +1 202 555 0150"
_DISCLAIMER = _words("confiden[tzc]i intended_(only|solely|recip) disclaimer vertraulich riservat")
_TICKET = re.compile(r"#\s?\d|\[[^\]]*\d{3}")
_REPLY_CODE = re.compile(r"^\W*[45][0-7]\d[ -]|\b[45]\.\d\.\d{1,3}\b", re.M)


def written(text: str) -> str:
    """Return what the writer put above the quoted bulletin and the signature."""
    return _QUOTE.split(text[:MAX_READ], maxsplit=1)[0].strip()


def sign_of_a_machine(text: str) -> str:
    """Return why a person must read these words before they count; empty if nobody need."""
    first, *rest = plain(text).splitlines() or [""]
    lines = [first]
    for line in rest:
        if _DISCLAIMER.search(line):
            break
        if not _CONTACT.fullmatch(line.strip()):
            lines.append(line)
    words = " ".join(" ".join(lines).split())
    if _WRONG_ADDRESS.search(words):
        return "it speaks of a wrong address"
    if TROUBLE.search(words) or _REPLY_CODE.search("\n".join(lines)):
        return "it speaks of trouble with the mail"
    if AUTOMATIC.search(words):
        return "it reads like an automatic reply"
    return next((why for why, sign in _SIGNS.items() if sign.search(words)), "")


def confirms(text: str) -> bool:
    """Return whether a reply opens with a word of acknowledgement, or is little more than thanks.

    "We have received your message" does not count: that is how form letters open.
    """
    words = plain(text).split()[:MAX_OPENING]
    if _FORM_LETTER.search(opening := " ".join(words)):
        return False
    first_line = plain(text).partition("\n")[0]
    only_thanks = len(words) <= 6 and len(first_line.split()) <= 3 and _THANKS.search(first_line)
    return bool(only_thanks or _CONFIRMS.search(opening))


def disowns(text: str) -> bool:
    """Return whether a reply opens by saying that the address is wrong, and confirms nothing."""
    opening = " ".join(plain(text).split()[:MAX_OPENING])
    return bool(_WRONG_ADDRESS.search(opening)) and not _CONFIRMS.search(ADDRESS.sub("", opening))


def is_reply_subject(subject: str, title: str) -> bool:
    """Return whether a subject is what "Reply" makes of the title. Machines add their own words."""
    subject, title = (" ".join(plain(each).split()) for each in (subject, title))
    added = subject.replace(title, " ") if title else subject
    if _TICKET.search(added):
        return False
    words = [w for w in re.findall(r"[a-z]+", added) if not _TAGS.match(w)]
    if not words or words[0] not in REPLY_PREFIXES:
        return False
    if added == subject:  # the title has been changed on the way, so its words cannot be told apart
        return not sign_of_a_machine(subject)
    return all(word in REPLY_PREFIXES or _CONFIRMS.match(word) for word in words)
