"""How the known families of modem must be treated. Pure.

The facts are those of HylaFAX's modem prototypes. None was seen on hardware.
"""

import re
from dataclasses import dataclass, fields, replace

from relayd.channels.fax.modem.settings import ModemSettings


@dataclass(frozen=True)
class Quirks:
    """Each is also a key of `ModemSettings`, which describes it."""

    flow_control: str = "xonxoff"
    fax_init: tuple[str, ...] = ()
    use_frs: bool = True
    use_fts: bool = True
    connect_delay_ms: int = 0
    lead_in_ms: int = 0

    def __str__(self) -> str:
        """Those that are not the usual ones, as the config would give them."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        return ", ".join(f"{k} = {_toml(value)}" for k, value, usual in values if value != usual)


_LUCENT = Quirks(flow_control="rtscts", connect_delay_ms=400)
_USR = "USRobotics"
# A family, what its modems call themselves, and its quirks. The first match counts.
FAMILIES = (
    (_USR, r"U\.? ?S\.? ?Robotics|\bUSR|Sportster|Courier|3Com", Quirks(use_frs=False)),
    ("Mainpine", r"Mainpine|RockForce", _LUCENT),
    # MultiTech's MT5600 and MT5656 have Conexant's chips, which need nothing.
    ("MultiTech", r"MT5634|MT9234|ISI5634|ISI9234|Multi-?Tech(?!.*MT56(00|56))", _LUCENT),
    ("Lucent", r"Lucent|Agere|\bLT V\.9[02]|Zoom V\.90 (PCI|USB)", _LUCENT),
    ("Topic", r"\bTopic\b|\bTP560", Quirks(use_frs=False, use_fts=False)),
)
# A USRobotics forgets these whenever it enters a fax class.
_USR_FLOW = {"xonxoff": ("AT&H2&I2&R1",), "rtscts": ("AT&H1&I0&R2",)}


def choose(identity: str, settings: ModemSettings) -> tuple[str, Quirks]:
    """The family, if it is known, and its quirks as the settings leave them."""
    family, quirks = next(
        ((name, its) for name, sign, its in FAMILIES if re.search(sign, identity, re.IGNORECASE)),
        ("", Quirks()),
    )
    given = settings.model_dump(include={each.name for each in fields(Quirks)}, exclude_unset=True)
    quirks = replace(quirks, **{k: value for k, value in given.items() if value is not None})
    if family == _USR and settings.fax_init is None:
        quirks = replace(quirks, fax_init=_USR_FLOW[quirks.flow_control])
    return family, quirks


def _toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else str(value).lower()
