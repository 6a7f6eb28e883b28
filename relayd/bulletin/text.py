"""Text helpers: transliteration, wrapping and fingerprints. They never change a word."""

import hashlib
import re
import unicodedata
from collections import Counter
from functools import lru_cache

from anyascii import anyascii

from relayd.bulletin.decode import composed
from relayd.bulletin.heading import unify_line_ends, unwrap
from relayd.bulletin.mode import title_mark, whole_mark
from relayd.bulletin.model import Mode, Replacement

EXERCISE_MARK = "... THIS IS AN EXERCISE ..."

_NOT_PLAIN = re.compile(r"[^\n -~]")
# With the colour codes that a terminal leaves in copied text.
_CONTROL = re.compile(r"\x1b\[[0-9;]{0,20}m|[\x00-\x08\x0e-\x1f\x7f-\x9f\ud800-\udfff]")


def tidy(text: str) -> str:
    """Return a text with LF line ends, composed accents, and spaces for control characters."""
    if _is_plain(text):
        return text
    text = _CONTROL.sub(" ", unify_line_ends(text))
    return composed(text).expandtabs()


def to_ascii(text: str) -> str:
    """Transliterate a text into printable ASCII and LF."""
    return text if _is_plain(text) else _NOT_PLAIN.sub(_transliterate, tidy(text))


def _is_plain(text: str) -> bool:
    return text.isascii() and text.replace("\n", "").isprintable()


def replacements(text: str) -> tuple[Replacement, ...]:
    """Return what `to_ascii` does to a tidy text, in order of first appearance."""
    if text.isascii():
        return ()
    counts: Counter[tuple[str, str]] = Counter()
    first_lines: dict[tuple[str, str], int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        for found in () if line.isascii() else _NOT_PLAIN.finditer(line):
            pair = found[0], _transliterate(found)
            counts[pair] += 1
            first_lines.setdefault(pair, number)
    return tuple(Replacement(*pair, count, first_lines[pair]) for pair, count in counts.items())


def _transliterate(found: re.Match[str]) -> str:
    text, place = found.string, found.start()
    return _in_ascii(text[place - 1 : place], found[0], text[place + 1 : place + 2])


@lru_cache(4096)
def _in_ascii(before: str, char: str, after: str) -> str:
    category = unicodedata.category(char)
    if category == "Cf":  # invisible, as a soft hyphen is
        return ""
    sent = anyascii(char)
    if not sent:
        return "" if category.startswith("M") else "?"
    if category == "No" and before.isdigit():  # 1½ is not 11/2, nor 10² 102
        return f" {sent}" if "/" in sent else f"^{sent}"
    if char.isupper():
        return sent if after.islower() else sent.upper()
    if char == "ß" and before.isupper() and not after.islower():
        return sent.upper()
    return sent


def wrap(text: str, width: int) -> list[str]:
    """Wrap a text at `width` characters. Only a word longer than a line is split."""
    lines = []
    for line in text.removesuffix("\n").split("\n"):
        if len(line) <= width:
            lines.append(line)
            continue
        line = line.rstrip(" ")
        # A table's row that fits without its padding reads better than one on two lines.
        if len(line) > width and len(tight := re.sub(" {3,}", "  ", line)) <= width:
            line = tight
        start = 0
        while len(line) - start > width:
            space = line.rfind(" ", start, start + width + 1)
            end = space if space >= start else start + width
            if piece := line[start:end].rstrip(" "):
                lines.append(piece)
            start = end
            while line[start] == " ":
                start += 1
        lines.append(line[start:])
    return lines


def fingerprint(text: str) -> str:
    """Return a key that is equal for the same words, however wrapped, cased or transliterated."""
    # Without any spaces, because wrapping may split a long word.
    return hashlib.sha256("".join(to_ascii(text).upper().split()).encode()).hexdigest()


def mark_as_exercise(text: str) -> str:
    """Return the text with an exercise mark on its first and its last line, under any heading."""
    heading, body = unwrap(text)
    lines = to_ascii(body).upper().strip().split("\n")
    if len(lines[0]) > 100 or title_mark(lines[0]) is not Mode.EXERCISE:
        body = f"{EXERCISE_MARK}\n{body}"
    if len(lines) == 1 or whole_mark(lines[-1]) is not Mode.EXERCISE:
        body = f"{body}\n\n{EXERCISE_MARK}"
    return f"{heading}\n{body}\n" if heading else f"{body}\n"
