"""Rewords relayd's advice for the console, whose users have buttons, and no flags or commands.

Each error, warning and alarm is written once, with its cure for the command line. Here a known
cure gets the console's words, and any other is left out. Never use this on a bulletin's text.
"""

import re
from datetime import datetime

_ID = r"[\w.:-]+"
_CURES = [
    (re.compile(pattern), words)
    for pattern, words in (
        (rf"Release or discard {_ID} with `relayd held`", "Release or discard it"),
        (rf"(?:run|use) `relayd assess {_ID}`", "assess it"),
        (r"so --level comes", "so a level comes"),
        (rf"`relayd retry {_ID}` tries", "Retry on its page tries"),
        (rf"`relayd cancel {_ID}` stops", "Stop sending, on its page, stops"),
        (r"Use `relayd exercise resume` or `relayd exercise stop`", "Resume it or stop it"),
        (r", with `relayd exercise stop`", ""),
        (r"`relayd test` has sent no test", "no test has been sent"),
        (r"`relayd test(?: --announce TIME)?`", "the Drills page"),
        (r"`relayd send[^`]*`", "the Send page"),
        (r"`relayd status` lists the ids.*", "History lists the messages"),
        (r"`relayd check` shows what the roster and the config contain", "see the Roster page"),
        (r"`relayd check` says why", "tell the administrator"),
        (r"run `relayd reload`", "ask the administrator to reload it"),
        (r"--again sends it anew", 'tick "Send it again" to send it anew'),
        (r"only with --ring", 'only if you tick "Ring the telephones"'),
        (r"use --group in place of --by-rules", "choose groups instead"),
        (r"mark it as one, or send it with --mode", "say so in its title"),
        (r"name its encoding with --encoding", "save it as UTF-8"),
        (r"check that --previous is", "check that the message which you follow is"),
        (r"draft a cancellation with --phase", "draft a cancellation"),
        (r"--(origin|latitude|longitude|depth|magnitude)\b(?=, |$)", r"\1"),
        (r"give --points(?: for all)?", "ask the administrator for a table of forecast points"),
        (r"give --country", "ask the administrator to name the centre's country"),
        (r"^--[a-z-]+: ", ""),
    )
]
_COMMAND = r"`relayd [^`]*`|(?<![\w-])--[a-z]{2,}"
# From a mark that parts clauses to the next one. A stop that no space follows is within a word.
_CLAUSE = re.compile(rf"(?:;|,? or|\.) (?:[^;.]|\.(?! ))*?(?:{_COMMAND})(?:[^;.]|\.(?=\S))*")
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|\+00:00)")


def for_console(text: str) -> str:
    """Return a message of relayd's own without flags, commands and times in their ISO form."""
    if re.search(_COMMAND, text):
        for pattern, words in _CURES:
            text = pattern.sub(words, text)
        text = _CLAUSE.sub("", text)
    return _TIME.sub(_readable, text)


def _readable(time: re.Match[str]) -> str:
    try:
        return f"{datetime.fromisoformat(time[0]):%d %b %H:%M:%S} UTC"
    except ValueError:
        return time[0]
