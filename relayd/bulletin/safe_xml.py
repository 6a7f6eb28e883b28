"""Reads XML that others wrote. It expands no entity, fetches nothing, and has limits."""

import re
from contextlib import suppress
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from relayd.bulletin.decode import decode, known_encoding
from relayd.errors import InputError

MAX_DEPTH = 100

_DECLARED = re.compile(r"""\s*+<\?xml[^>]{0,60}encoding\s*=\s*["']([A-Za-z][\w.-]{0,30})""")


class MalformedError(InputError):
    """The text is not well-formed XML."""


def xml_text(raw: bytes) -> str:
    """Return XML as text. Its declared encoding only replaces a guess.

    Editors save a file as UTF-8 and leave the old declaration in it.
    """
    text, guess = decode(raw)
    if guess and (declared := _DECLARED.match(text)):
        with suppress(InputError, ValueError):
            text = raw.decode(known_encoding(declared[1]))
    return text.lstrip()


def read_xml(raw: bytes, max_bytes: int) -> Element:
    """Return the root, with tags as `{namespace}name`. Raises InputError."""
    if len(raw) > max_bytes:
        raise InputError(
            f"the XML is over the limit of {max_bytes // 1024} kB; check that it is the right file"
        )
    builder, depth = TreeBuilder(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise InputError(f"the XML is nested over {MAX_DEPTH} deep; check that it is whole")
        builder.start(_qualified(tag), {_qualified(k): v for k, v in attributes.items()})

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_qualified(tag))

    def doctype(name: str, system: str | None, public: str | None, has_subset: int) -> None:
        if has_subset:
            raise InputError("the XML declares entities or defaults; remove its DOCTYPE")

    parser = expat.ParserCreate(namespace_separator="}")
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = doctype
    parser.SkippedEntityHandler = lambda name, _: builder.data(f"&{name};")
    try:
        parser.Parse(xml_text(raw), True)
    except (expat.ExpatError, UnicodeError) as error:
        raise MalformedError(f"this is not well-formed XML ({error}); get a whole copy") from None
    return builder.close()


def name_of(element: Element) -> str:
    """Return an element's tag without the namespace."""
    return element.tag.rpartition("}")[2]


def text_of(parent: Element, name: str) -> str:
    """Return the text of the first child of that name in any namespace; empty if there is none."""
    child = parent.find("{*}" + name)
    return "" if child is None else "".join(child.itertext()).strip()


def _qualified(name: str) -> str:
    return "{" + name if "}" in name else name
