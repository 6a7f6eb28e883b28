"""TLS contexts for clients. The certificate and the host name are always checked."""

import ssl
from pathlib import Path


def client_context(ca_file: Path | None) -> ssl.SSLContext:
    """Trust `ca_file` alone, or else the system's authorities.

    This reads files for some 20 ms: call it off the event loop, and keep the result.
    """
    context = ssl.create_default_context(cafile=ca_file)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    return context
