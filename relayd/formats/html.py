"""Turns an HTML mail into the lines and columns that a browser shows, in linear time. Pure.

Converters to Markdown add characters, and `html.parser` takes minutes over some broken tags.
"""

import re
from html import unescape

_TOKEN = re.compile(
    r"<!--.*?(?:-->|\Z)"
    r"|<(style|script|title)\b.*?(?:</\1[^<>]*+>|\Z)"
    r"|<[!?][^<>]*+>"
    r"|<(?P<closing>/?)(?P<tag>[a-z][a-z0-9:-]*+)(?P<attributes>[^<>]*+)>"
    r"|(?P<text>.[^<]*+)",
    re.DOTALL | re.IGNORECASE,
)
# Every other tag starts a new line, so that an unknown tag cannot join two words.
_INLINE = re.compile(
    r"a|abbr|acronym|b|bdi|bdo|big|cite|code|data|del|dfn|em|font|i|ins|kbd|label|mark|nobr|q|s"
    r"|samp|small|span|strike|strong|sub|sup|time|tt|u|var|wbr"
    r"|(?:o|w|st\d):\w+"  # Word's own tags
)
_CELLS = ("td", "th")
_KEEPS_LINES = re.compile(r"white-space(?:-collapse)? ?: ?(?:pre|break-spaces)", re.IGNORECASE)
_CLASSES = re.compile(r"""\bclass ?= ?(?:"([^"]*+)|'([^']*+)|(\S++))""", re.IGNORECASE)


def plain_text(html: str) -> str:
    """Return the text that a browser would show."""
    page = _Page()
    for token in _TOKEN.finditer(html):
        if token[1] and token[1].lower() == "style":
            page.read_styles(token[0])
        elif token["text"]:
            page.write(token["text"])
        elif token["closing"]:
            page.close(token["tag"].lower())
        elif token["tag"]:
            page.open(token["tag"].lower(), token["attributes"])
    lines = "".join(page.pieces).replace("\xa0", " ").split("\n")
    return "\n".join(line.rstrip() for line in lines).strip("\n") + "\n"


class _Page:
    def __init__(self) -> None:
        self.pieces = ["\n"]
        self._verbatim = ""  # the element that keeps its white space, if one is open
        self._depth = 0  # of elements of that name
        self._selectors = {"pre", "textarea", "xmp"}  # the tags and .classes that keep it
        self._spaced = False  # whether the open paragraph has margins; Outlook's have none
        self._breaks = 0  # line ends that are due before any more text
        self._new_cell = False  # Word puts a paragraph in each cell, which must not break the row

    def read_styles(self, sheet: str) -> None:
        for rule in sheet.partition(">")[2].lower().split("}"):
            selectors, _, declarations = rule.rpartition("{")
            if _KEEPS_LINES.search(declarations):
                for selector in filter(str.strip, selectors.split(",")):
                    _, dot, name = selector.split()[-1].rpartition(".")
                    self._selectors.add(dot + name)

    def _keeps_lines(self, tag: str, attributes: str) -> bool:
        listed = _CLASSES.search(attributes)
        classes = "".join(listed.groups("")).lower().split() if listed else []
        selected = self._selectors.intersection([tag, *(f".{name}" for name in classes)])
        return bool(selected or _KEEPS_LINES.search(attributes))

    def open(self, tag: str, attributes: str) -> None:
        if not self._verbatim and self._keeps_lines(tag, attributes):
            self._verbatim = tag
        self._depth += tag == self._verbatim
        if tag == "p":
            self._spaced = not re.search(r"(?i)mso|margin: ?0", attributes)
        if tag == "br":
            self._add("\n")
        elif tag == "tr":
            self._breaks = max(self._breaks, 1)
            self._add("")
        elif tag in _CELLS:
            self._breaks, self._new_cell = 0, True
            if not self.pieces[-1].endswith("\n"):
                self.pieces.append("  ")
        elif tag == "img":
            self.write(" ")
        elif not (_INLINE.fullmatch(tag) or self._new_cell):
            self._breaks = max(self._breaks, 1)

    def close(self, tag: str) -> None:
        self._depth -= tag == self._verbatim
        if not self._depth:
            self._verbatim = ""
        if tag in _CELLS:
            self._breaks, self._new_cell = 0, False
        elif not _INLINE.fullmatch(tag):
            self._breaks = max(self._breaks, 2 if tag == "p" and self._spaced else 1)

    def write(self, text: str) -> None:
        if not self._verbatim:
            text = re.sub(r"[ \t\n]+", " ", text)
            if self._breaks or self.pieces[-1].endswith(("\n", " ")):
                text = text.lstrip(" ")
        if text:
            # A longer number is no character, and `int` refuses the longest.
            self._add(unescape(re.sub(r"&(?=#\d{10})", "&amp;", text)))

    def _add(self, text: str) -> None:
        breaks = max(self._breaks - self.pieces[-1].endswith("\n"), 0)
        self.pieces += filter(None, ["\n" * breaks, text])
        self._breaks, self._new_cell = 0, False
