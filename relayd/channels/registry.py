"""The list of installed channels."""

from collections.abc import Iterable
from typing import Any, NoReturn

from relayd.channels import cap, email, fax, gts, pager, sms, voice, webhook, wis2
from relayd.channels.spec import ChannelSpec
from relayd.config.section import Section
from relayd.errors import InputError

ENTRY_POINTS = "relayd.channels"

# In the order in which a message's deliveries are planned and shown.
SPECS: dict[str, ChannelSpec[Any]] = {
    each.SPEC.name: each.SPEC for each in (gts, fax, email, sms, voice, cap, wis2, webhook, pager)
}


def register(spec: ChannelSpec[Any]) -> None:
    SPECS[spec.name] = spec


def load_installed(keys: Iterable[str]) -> None:
    """Add the channels that other packages offer for these sections. No other is imported."""
    if not (unknown := set(keys) - {spec.key for spec in SPECS.values()}):
        return
    from importlib.metadata import entry_points

    offered = entry_points(group=ENTRY_POINTS)  # once, because it reads every package's files
    for name in sorted((unknown & offered.names) - SPECS.keys()):
        offer, *others = offered.select(name=name)
        if others:
            raise InputError(f"{name}: several packages offer this channel; uninstall all but one")
        try:
            spec = offer.load()
        except Exception as error:  # noqa: BLE001 - another package's code
            fault = f"{type(error).__name__}: {error}"
            raise InputError(f"{name}: cannot load {offer.value} ({fault}); mend it") from None
        if not (isinstance(spec, ChannelSpec) and spec.name == spec.key == name):
            raise InputError(f"{name}: {offer.value} must be a ChannelSpec of that name")
        register(spec)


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


def ringing_channels() -> list[str]:
    """The names of the channels that call people."""
    return [name for name, spec in SPECS.items() if spec.rings]


def either(words: Iterable[str]) -> str:
    """Such as "email, fax or sms"."""
    *first, last = sorted(words)
    return f"{', '.join(first)} or {last}" if first else last
