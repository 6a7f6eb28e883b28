"""Makes text from a file or a peer safe to print, and short enough to read."""


def printable(text: str, keep: str = "") -> str:
    """Replace each control character, except those in `keep`, with a space."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() or char in keep else " " for char in text)


def one_line(text: str, most: int | None = None) -> str:
    """Return a text on one line with single spaces, cut with "..." to `most` characters."""
    line = " ".join(printable(text).split())
    return line if most is None or len(line) <= most else line[: most - 3] + "..."


def some_of(names: list[str], most: int) -> str:
    """List the first `most` names, and count the rest."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")


def who(country: str | None, institution: str | None) -> str:
    """Name a recipient as INSTITUTE (COUNTRY), or by whichever of the two is known."""
    if country and institution:
        return f"{institution} ({country})"
    return country or institution or ""
