"""What the HTTP clients share."""

import aiohttp


def cause_of(error: Exception) -> str:
    """Describe a failure without aiohttp's own words, which may quote the URL."""
    cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
    if isinstance(cause, TimeoutError):
        return "timed out"
    if isinstance(cause, FileNotFoundError):
        return "ca_file is missing"
    if isinstance(cause, aiohttp.ClientError):
        is_http = not isinstance(cause, aiohttp.ClientResponseError)
        return "the connection was lost" if is_http else "it did not speak HTTP"
    return str(cause)
