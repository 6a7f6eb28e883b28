"""Writes the SVG elements of the charts and the map."""

from markupsafe import Markup


def tag(name: str, style: str, text: str = "", **attributes: float | str) -> Markup:
    """The one place that writes markup, and it escapes all that it is given."""
    values = {"class": style} if style else {}
    values |= {k: v if isinstance(v, str) else f"{round(v, 1):g}" for k, v in attributes.items()}
    listed = Markup().join(Markup(' {}="{}"').format(*pair) for pair in values.items())
    return Markup("<{0}{1}>{2}</{0}>").format(name, listed, text)
