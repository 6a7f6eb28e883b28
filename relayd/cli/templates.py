"""`relayd templates`: copy out the shipped templates, languages and matrices, to edit them."""

from importlib.resources import files
from pathlib import Path

import click

from relayd.cli.common import for_terminal
from relayd.errors import InputError
from relayd.files import write_new

# Each shipped folder, and the config key that takes a copy into use.
_KEYS = {
    "templates": 'drafting.templates = "{}"',
    "languages": 'language = "{}/it.toml"',
    "matrices": 'drafting.matrix = "{}/mediterranean.toml"',
}


@click.group("templates")
def command() -> None:
    """Start your own wording or decision matrix from relayd's."""


@command.command("export")
@click.argument("folder", type=Path, metavar="DIR")
def export(folder: Path) -> None:
    """Copy the shipped templates, languages and matrices into DIR. No file is overwritten."""
    written = 0
    for kind in _KEYS:
        for file in sorted(files("relayd.compose").joinpath(kind).iterdir(), key=lambda f: f.name):
            path, content = folder / kind / file.name, file.read_bytes()
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                if not (path.exists() or path.is_symlink()):
                    write_new(path, content)
                    written += 1
                elif not path.is_file() or path.read_bytes() != content:
                    click.echo(for_terminal(f"Kept {path}, which differs from relayd's."))
            except OSError as error:
                raise InputError(
                    f"cannot write {path} ({error.strerror}); choose another folder"
                ) from None
    lines = [f"Wrote {written} file{'' if written == 1 else 's'} to {folder}."]
    lines.append("Keep those that you change, and name them in the config, for example:")
    lines += [f"  {key.format((folder / kind).absolute())}" for kind, key in _KEYS.items()]
    click.echo(for_terminal("\n".join(lines)))
