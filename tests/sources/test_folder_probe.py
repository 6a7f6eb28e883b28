"""What `relayd check --probe` says of a folder in which bulletins arrive."""

import os

import pytest

from relayd.sources.folder import probe_folder


@pytest.mark.parametrize("may_write", [True, False])
async def test_it_says_if_the_files_could_not_be_moved_away(tmp_path, monkeypatch, may_write):
    (folder := tmp_path / "in").mkdir()
    (folder / "1.txt").write_text("WEME40 XXXX 140912")
    monkeypatch.setattr(os, "access", lambda path, mode: may_write)  # root may write anywhere
    said = await probe_folder(folder, tmp_path)
    assert said.startswith("files waiting: 1") and ("may not write" in said) != may_write
