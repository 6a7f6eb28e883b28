"""Reads a web address from the config."""

from yarl import URL


def web_url(text: str) -> URL:
    """Raises ValueError with the cure, which does not quote the text: it may hold a secret."""
    try:
        url = URL(text)
        if url.scheme in ("http", "https") and url.host and url.port and " " not in text:
            return url
    except ValueError:
        pass
    raise ValueError("write it as https://HOST/PATH, without spaces")
