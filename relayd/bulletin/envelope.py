"""Removes the GTS envelope and the WMO heading from a text, and nothing else."""

import re
import string

from relayd.bulletin.heading import PATTERN, Heading

_LINE_END = re.compile(r"[\r\x0b\x0c\x1e\x85\u2028\u2029]")
# The socket's or the file's length prefix, then SOH or ZCZC with its sequence number.
_OPENING = re.compile(
    r"\s*+(?:(?:[0-9]{8}(?:AN|BI|0[01]))?\x01\s*+(?:[0-9]{3,5} *\n)?|ZCZC(?: +[0-9]{3,5})? *\n)"
)
# Without SOH, a number is a sequence number only if a heading follows.
_NUMBER = re.compile(r"\s*+(?:[0-9]{8}(?:AN|0[01])\s*+)?(?:[0-9]{3,5}\s++)?")
_BLANK_LINES = re.compile(r"\A(?:[^\S\n]*+\n)++")
_UPPER = str.maketrans(string.ascii_lowercase, string.ascii_uppercase)


def unify_line_ends(text: str) -> str:
    return _LINE_END.sub("\n", text.replace("\r\r\n", "\n").replace("\r\n", "\n"))


def unwrap(text: str) -> tuple[Heading | None, str]:
    """The heading, and the text that follows it, with LF line ends and none at the end."""
    text = unify_line_ends(text)
    if opening := _OPENING.match(text):
        text = text[opening.end() :]
    number = _NUMBER.match(text)
    line, _, rest = text[number.end() if number else 0 :].partition("\n")
    heading = None
    if found := PATTERN.match(line[:60].replace("\t", " ").translate(_UPPER)):
        run_in = line[found.end() :].strip()
        # Without ii, any two words of four letters and a number look like a heading.
        if len(found[1]) == 6 or (line.isupper() and not run_in and found[1] != "TEST"):
            heading = Heading(*found.groups(default=""))
            text = f"{run_in}\n{rest}" if run_in else rest
    text = text.rstrip().rstrip("\x03\x00\x1a \t\n")
    before, _, last = text.rpartition("\n")
    if last.strip() in ("NNNN", "nnnn"):
        text = before.rstrip("\x03 \t\n")
    return heading, _BLANK_LINES.sub("", text)
