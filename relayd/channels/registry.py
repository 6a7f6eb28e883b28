"""The list of installed channels."""

from collections.abc import Iterable
from typing import Any, NoReturn

from relayd.channels import cap, email, fax, gts, pager, sms, webhook, wis2
from relayd.channels.spec import ChannelSpec
from relayd.config.section import Section

# In the order in which a message's deliveries are planned and shown.
SPECS: dict[str, ChannelSpec[Any]] = {}


def register(spec: ChannelSpec[Any]) -> None:
    SPECS[spec.name] = spec


register(gts.SPEC)
register(fax.SPEC)
register(email.SPEC)
register(sms.SPEC)
register(cap.SPEC)
register(wis2.SPEC)
register(webhook.SPEC)
register(pager.SPEC)


def spec_of(name: str) -> ChannelSpec[Any]:
    """An old journal may name a channel that is no longer installed. That one has no traits."""
    if spec := SPECS.get(name):
        return spec
    proves = "This channel is no longer installed, so what its TS1 proves is not known."
    return ChannelSpec(name, name, proves, Section, _not_installed, _not_installed)


def _not_installed(*_: object) -> NoReturn:
    raise LookupError("the channel is not installed")


def bulletin_channels() -> list[str]:
    """The names of the channels that carry bulletins."""
    return [name for name, spec in SPECS.items() if not spec.alarms_only]


def either(words: Iterable[str]) -> str:
    """Such as "email, fax or sms"."""
    *first, last = sorted(words)
    return f"{', '.join(first)} or {last}" if first else last
