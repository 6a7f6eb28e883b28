"""Every kind of source, and the sources that a config has.

The relay's kinds are listed once, as the keys of `config.relay.RelaySettings`.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from relayd.config.relay import SOURCE_SPECS
from relayd.sources import Source, SourceSpec, spool

if TYPE_CHECKING:
    from relayd.config.settings import Config

SPECS: tuple[SourceSpec[Any], ...] = (*SOURCE_SPECS, spool.SPEC)


def configured(config: "Config") -> list[Source]:
    """Return every source of a config, the spool last."""
    found = config.relay.sources if config.relay else []
    if config.spool_dir:
        found.append(Source(spool.SPEC, config.spool_dir, spool.SPEC.label, spool.SPEC.key))
    return found


def watched_folders(config: "Config") -> dict[str, Path]:
    """Return the folders that sources take files from, by their keys in the config."""
    return {
        f"{each.place}.path" if each.spec.table else each.place: each.folder
        for each in configured(config)
        if each.folder
    }
