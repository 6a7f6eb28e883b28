"""Puts each change of the config's logins and tokens on the record."""

from collections.abc import Iterator

from relayd.config.web import WebSettings
from relayd.journal.tables import Writer
from relayd.web.credentials import hash_token

KNOWN = "web:accounts"  # each host keeps its own, since their configs may differ
KIND = "access"

_Accounts = dict[str, list[str]]  # by what it is called: its role, and a digest of its secret


def record_changes(tx: Writer, settings: WebSettings, host: str) -> None:
    """Record how the accounts differ from those that this host last served."""
    hashes = [(f"the login of {e.name}", e.role, e.password_hash) for e in settings.operators]
    hashes += [(f"the token of {e.name}", e.role, e.token_hash) for e in settings.tokens]
    now = {name: [role, hash_token(it.get_secret_value())[-16:]] for name, role, it in hashes}
    if (before := tx.own(KNOWN)) == now:
        return
    for detail in _changes(before, now):
        tx.record(KIND, data={"detail": f"{detail}, in the config of {host}"})
    tx.set_own(KNOWN, now)


def _changes(before: _Accounts | None, now: _Accounts) -> Iterator[str]:
    for name, (role, secret) in now.items():
        if before is None:  # it may be much older than this record
            yield f"{name} is in use, as a {role}"
        elif name not in before:
            yield f"{name} is added, as a {role}"
        else:
            if before[name][0] != role:
                yield f"{name} is now a {role}, and was a {before[name][0]}"
            if before[name][1] != secret:
                yield f"{name} has a new secret"
    yield from (f"{name} is removed" for name in before or () if name not in now)
