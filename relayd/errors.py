"""`InputError` and its kinds: the only exceptions that users see."""

import shlex
import sys
from collections.abc import Mapping


class InputError(Exception):
    """Bad input or config. The message names the place and the cure; nothing was sent."""

    exit_status = 2


class NotFoundError(InputError):
    """The bulletin or delivery that was named is not in the journal."""


class MovedOnError(InputError):
    """The event is no longer at the revision that an action was based on."""

    def __init__(self, words: str, facts: Mapping[str, object]) -> None:
        super().__init__(words)
        self.facts = facts  # the other keys of the API's reply


class SecondPersonError(InputError):
    """One operator alone has asked for something that takes two."""


def how_to_install(extra: str) -> str:
    """Return the cure for a missing extra. Another `pip` would look for relayd in a registry."""
    return f"install it with: {shlex.quote(sys.executable)} -m pip install 'relayd[{extra}]'"
