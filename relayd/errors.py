"""`InputError`, the one exception that users see."""


class InputError(Exception):
    """Bad input or config. The message names the place and the cure; nothing was sent."""

    exit_status = 2


class NotFoundError(InputError):
    """The bulletin or delivery that was named is not in the journal."""
