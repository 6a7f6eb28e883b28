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


@click.command("init")
@click.argument("folder", type=Path, metavar="DIR")
def command(folder: Path) -> None:
    """Write a commented config, a roster and a sample bulletin to start from."""
    try:
        if there := [name for name in SAMPLES if (folder / name).exists()]:
            raise InputError(f"{folder} already has {', '.join(there)}; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name, sample in SAMPLES.items():
            (folder / name).write_bytes(files("relayd").joinpath("samples", sample).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another") from None
    click.echo(
        f"Wrote {', '.join(SAMPLES)} to {folder}. From there:\n"
        "  relayd send bulletin.txt --dry-run   try it out, reaching nobody\n"
        "  relayd check --probe                 once your own servers and recipients are in"
    )
