"""The spool folder as a way in: each file put there is sent to everyone, without the relay."""

from pathlib import Path

from relayd.sources import SourceSpec, StandIns


async def _stand_in(real: Path, run: StandIns) -> Path:
    return run.state_dir / "spool"


SPEC = SourceSpec(
    key="spool_dir",
    label="spool",
    settings=Path,
    module="relayd.sources.spool.reader",
    stand_in=_stand_in,
    folder=lambda folder: folder,
    ruled=False,
    local=True,
)
