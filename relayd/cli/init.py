"""`relayd init`: write a sample config and roster."""

from importlib.resources import files
from pathlib import Path

import click

from relayd.errors import InputError

SAMPLES = {
    "relayd.toml": "relayd.toml",
    "recipients.csv": "recipients.csv",
    "bulletin.txt": "watch.txt",
}
NATIONAL = SAMPLES | {
    "relayd.toml": "national-relay.toml",
    "recipients.csv": "national-recipients.csv",
    "points.csv": "national-points.csv",
}


@click.command("init")
@click.argument("folder", type=Path, metavar="DIR")
@click.option(
    "--national", is_flag=True, help="For a centre that passes on its provider's bulletins."
)
def command(folder: Path, national: bool) -> None:
    """Write a commented config, a roster and a sample bulletin to start from."""
    samples = NATIONAL if national else SAMPLES
    try:
        if there := [name for name in samples if (folder / name).exists()]:
            raise InputError(f"{folder} already has {', '.join(there)}; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name, sample in samples.items():
            content = files("relayd").joinpath("samples", sample).read_bytes()
            (folder / name).write_bytes(content.replace(b'"national-', b'"'))  # the files' names
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another") from None
    send = f"relayd send bulletin.txt {'--by-rules ' * national}--dry-run"
    click.echo(
        f"Wrote {', '.join(samples)} to {folder}. From there:\n"
        f"  {send}   try it out, reaching nobody\n"
        f"  {'relayd check --probe':{len(send)}}   once your own servers and recipients are in"
    )
