"""A product on the command line: its options, and the file beside its text that keeps its draft."""

import base64
from pathlib import Path
from typing import Any

import click

from relayd.cli.common import for_terminal, options, warn
from relayd.errors import InputError
from relayd.files import read_file, write_file

# All of these are checked again by the engine, which is too heavy to import here.
MAX_DRAFT_BYTES = 1024 * 1024
MAX_FILES, MAX_ATTACHED_BYTES = 5, 2 * 1024 * 1024

attach_option = click.option(
    "--attach", multiple=True, metavar="FILE", help="Add this to the emails. Repeatable."
)
product_options = options(
    click.option("--product", metavar="NAME", help="Send it as this product, to its audience."),
    attach_option,
)


def keep_draft(text_file: Path, packed: str | None) -> None:
    """Keep what a draft says beside its new text, in place of what an earlier text has left."""
    try:
        _beside(text_file).unlink(missing_ok=True)
        if packed:
            write_file(_beside(text_file), packed.encode(), overwrite=False)
    except (InputError, OSError) as error:
        warn(f"{error}. The levels of {text_file} will be read from its words")


def product_keys(file: str, product: str | None, attach: tuple[str, ...]) -> dict[str, Any]:
    """Return a request's keys for a file's product, its draft and its attachments, if any."""
    if product is not None and not product.strip():
        raise InputError("--product: the name is empty; `relayd check` lists the products")
    keys = {"product": product, "drafted": _kept_draft(file), **attachment_keys(attach)}
    return {key: value for key, value in keys.items() if value}


def attachment_keys(names: tuple[str, ...]) -> dict[str, Any]:
    """Return `--attach` for a request."""
    if len(names) > MAX_FILES:
        raise InputError(f"--attach: a message takes at most {MAX_FILES} files; leave some out")
    contents = [read_file(name, MAX_ATTACHED_BYTES) for name in names]
    if sum(map(len, contents)) > MAX_ATTACHED_BYTES:
        limit = f"{MAX_ATTACHED_BYTES >> 20} MB"
        raise InputError(f"--attach: the files are over {limit} together; leave some out")
    files = [
        {"name": for_terminal(Path(name).name)[-200:], "base64": base64.b64encode(content).decode()}
        for name, content in zip(names, contents, strict=True)
    ]
    return {"attachments": files} if files else {}


def _kept_draft(file: str) -> str | None:
    try:
        if file == "-" or not (path := _beside(Path(file))).is_file():
            return None
        return read_file(path, MAX_DRAFT_BYTES).decode("utf-8-sig", "replace")
    except (InputError, OSError) as error:
        warn(f"{error}. The levels of {file} are read from its words")
        return None


def _beside(text_file: Path) -> Path:
    """The name begins with a dot, so that a watched folder never takes it for a bulletin."""
    return text_file.with_name(f".{text_file.name}.draft")
