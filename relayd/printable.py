"""Filters that make text from a file or a peer safe to print."""


def printable(text: str, keep: str = "") -> str:
    """Each control character, except those in `keep`, becomes a space."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() or char in keep else " " for char in text)


def one_line(text: str, most: int | None = None) -> str:
    """With single spaces, and cut with "..." to at most `most` characters."""
    line = " ".join(printable(text).split())
    return line if most is None or len(line) <= most else line[: most - 3] + "..."
