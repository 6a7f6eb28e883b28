"""Names for the targets that a config lists by URL."""

from collections import Counter
from collections.abc import Iterable
from hashlib import sha256
from typing import TypeVar

Target = TypeVar("Target")


def by_name(targets: Iterable[tuple[str, str, str, Target]]) -> dict[str, Target]:
    """Each comes as: the name that it was given, its host, the rest of its URL, and itself.

    Without a name it is called by its host. Two on one host get a mark made from the rest, which
    shows no secret, and unlike a number stays the same when the list changes.
    """
    listed, named = list(targets), dict[str, Target]()
    hosts = Counter(host for name, host, _, _ in listed if not name)
    for name, host, rest, target in listed:
        mark = f" ({sha256(rest.encode()).hexdigest()[:4]})" if hosts[host] > 1 else ""
        name = name or host + mark
        if name.casefold() in map(str.casefold, named):
            raise ValueError(f"two are called {name!r}; give each a name of its own")
        named[name] = target
    return named
