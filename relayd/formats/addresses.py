"""Checks email addresses, host names and web addresses, and gives each one safe spelling."""

import re
from ipaddress import ip_address
from urllib.parse import unquote

import idna
from yarl import URL

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"  # RFC 5322, 3.2.3
_LOCAL_PART = re.compile(rf"{_ATOM}(\.{_ATOM})*")
_NAMED = re.compile(r'(?:"[^"]*"|[^<>@"]*)\s*<([^<>]*)>')
_REPEATED_AS_LINK = re.compile(r"(?<![^\s,;])([^\s,;<]+) ?<(?:mailto:)?\1>", re.IGNORECASE)
# A comma typed for the dot of jane.doe@ does not end a piece: doe@ is somebody else.
_PIECE = re.compile(r'(?:"[^"]*"|(?<![^\s,;])[\w.-]+,(?=[\w.-]+@)|[^,;\n])+')
_HOST = r"[A-Za-z0-9_-]{1,63}(?:\.[A-Za-z0-9_-]{1,63})*"
_WIRE_ADDRESS = re.compile(rf"{_ATOM}(?:\.{_ATOM})*@{_HOST}")
_MAX_WIRE_LENGTH = 254  # RFC 5321, 4.5.3.1.3
_JOINERS = {"/", "|", "&", "and", "or", "et", "ou"}


def split_emails(cell: str) -> list[str]:
    """Split a cell into addresses. Names before <...> are dropped, and nothing else."""
    found: list[str] = []
    cell = _REPEATED_AS_LINK.sub(r"\1", cell)
    pieces = [piece.strip() for piece in _PIECE.findall(cell) if piece.strip()]
    for piece, following in zip(pieces, [*pieces[1:], ""], strict=False):
        if not re.search(r"[@.\d]", piece) and re.match(r'[^@<"]+<', following):
            continue  # the surname in: Doe, Jane <jane@centre.example>
        piece = _NAMED.sub(r" \1 ", piece) if "<" in piece else piece
        parts = [part for part in piece.split() if part.lower() not in _JOINERS]
        # "duty officer@centre.example" is a mistake, and must not become officer@centre.example.
        if parts and all("@" in part for part in parts):
            for part in parts:
                found += re.split(r"[/|]", part) if part.count("@") > 1 else [part]
        else:
            found.append(piece.strip())
    return found or [cell]


def read_email(typed: str) -> str:
    """Return the address with its domain in lower-case ASCII. Raises ValueError with the cure."""
    address = typed
    if len(address) > 2 and address[0] + address[-1] in ('""', "''", "()", "[]"):
        address = address[1:-1]
    if address.lower().startswith("mailto:"):
        address = unquote(address[len("mailto:") :].partition("?")[0])
    local, _, domain = address.removeprefix("'").rpartition("@")
    if not local or not domain or "@" in local or re.search(r"\s", address):
        raise ValueError("is not an email address; write it as name@centre.example")
    # A header would show "=?...?=" as other text than was sent to.
    if not _LOCAL_PART.fullmatch(local) or "=?" in local:
        raise ValueError(
            "has a character before the @ that mail servers refuse;"
            " use plain letters, digits, single dots, - and _"
        )
    try:
        domain = idna.encode(domain.removesuffix("."), uts46=True).decode()
    except UnicodeError:
        domain = ""
    if not re.search(r"\.[a-z][a-z0-9-]+$", domain):
        raise ValueError("has no full domain after the @; write it as name@centre.example")
    if len(local) > 64 or len(local) + len(domain) > 253:  # RFC 5321, 4.5.3.1
        raise ValueError("is longer than an email address can be; check it")
    return f"{local}@{domain}"


def _ascii_host(name: str) -> str:
    try:
        return name if name.isascii() else name.encode("idna").decode()
    except UnicodeError:
        return ""


def wire_address(address: str) -> str:
    """Return a bare address that is safe in an SMTP command, or raise ValueError."""
    local, _, domain = address.rpartition("@")
    wire = f"{local}@{_ascii_host(domain)}"
    if len(wire) > _MAX_WIRE_LENGTH or not _WIRE_ADDRESS.fullmatch(wire):
        raise ValueError(f"{address!r} is not one email address; write it as name@centre.example")
    return wire


def split_mailbox(text: str) -> tuple[str, str]:
    """Split `Name <address>` or `address` into the name, which may be empty, and the address."""
    found = re.fullmatch(r"([^<>]*)<([^<>]*)>", text)
    name, address = (found[1].strip(), found[2].strip()) if found else ("", text)
    if len(name) > 1 and name[0] == name[-1] == '"':
        name = re.sub(r"\\(.)", r"\1", name[1:-1])
    return name, wire_address(address)


def wire_host(host: str) -> str:
    try:
        return str(ip_address(host.strip("[]")))
    except ValueError:
        if re.fullmatch(rf"{_HOST}\.?", name := _ascii_host(host)):
            return name
    raise ValueError("write the name alone, as in host.centre.example; port is a separate key")


def web_url(text: str) -> URL:
    """Read a web address. Its ValueError does not quote the text, which may hold a secret."""
    try:
        url = URL(text)
        if url.scheme in ("http", "https") and url.host and url.port and len(text.split()) == 1:
            return url
    except ValueError:
        pass
    raise ValueError("write it as https://HOST/PATH, without spaces")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
