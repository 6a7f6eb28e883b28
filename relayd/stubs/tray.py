"""Keeps what a stub has received, in numbered files."""

from itertools import count
from pathlib import Path


def keep(folder: Path, stem: str, suffix: str, content: bytes) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number in count(1):
        try:
            with (folder / f"{stem}_{number}{suffix}").open("xb") as file:
                file.write(content)
        except FileExistsError:
            continue
        return
