"""Reads a web address from the config."""

from ipaddress import ip_address

from yarl import URL


def web_url(text: str) -> URL:
    """Raises ValueError with the cure, which does not quote the text: it may hold a secret."""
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
