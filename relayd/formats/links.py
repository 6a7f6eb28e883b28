"""The token in an acknowledgement link: a delivery's id and its signature, short enough for an SMS.

It is made from the id and a secret alone, so every host that has the secret can check it.
"""

import hmac
import re
import string
from contextlib import suppress
from datetime import UTC, datetime

SIGNATURE_LENGTH = 11  # characters: 64 bits
MAX_LENGTH = 30

_DIGITS = string.digits + string.ascii_letters  # telephones cut a link at other characters
_ID = re.compile(r"(\d{8}-\d{6})-([0-9a-f]{6})\.(\d{1,6})")
_TIME = "%Y%m%d-%H%M%S"
_RANDOMS, _POSITIONS = 16**6, 10**6


def token_for(secret: str, delivery: str) -> str:
    """Return the token for a delivery's id; empty for an id of another form."""
    if not (parts := _ID.fullmatch(delivery)):
        return ""
    time = int(datetime.strptime(parts[1], _TIME).replace(tzinfo=UTC).timestamp())
    number = (time * _RANDOMS + int(parts[2], 16)) * _POSITIONS + int(parts[3])
    signature = hmac.digest(secret.encode(), f"acknowledge {delivery}".encode(), "sha256")
    return _text(number) + _text(int.from_bytes(signature[:8])).zfill(SIGNATURE_LENGTH)


def delivery_of(secret: str, token: str) -> str | None:
    """Return the delivery id in a token; None unless the signature is right."""
    if not (len(token) <= MAX_LENGTH and token.isascii() and token.isalnum()):
        return None
    number = 0
    for digit in token[:-SIGNATURE_LENGTH]:
        number = number * len(_DIGITS) + _DIGITS.index(digit)
    rest, position = divmod(number, _POSITIONS)
    time, random = divmod(rest, _RANDOMS)
    with suppress(ValueError, OverflowError, OSError):
        delivery = f"{datetime.fromtimestamp(time, UTC):{_TIME}}-{random:06x}.{position}"
        if hmac.compare_digest(token_for(secret, delivery), token):
            return delivery
    return None


def _text(number: int) -> str:
    text = ""
    while number > 0:
        number, digit = divmod(number, len(_DIGITS))
        text = _DIGITS[digit] + text
    return text
