"""Writing to files that cannot simply be replaced."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from jaxchol._src.inputs import files


def write(path, text):
    with files.replacing(path) as draft:
        draft.write_text(text)


@pytest.fixture(params=[errno.EBUSY, errno.EXDEV])
def mounted(request, tmp_path, monkeypatch):
    def refuse(source, target):
        raise OSError(request.param, os.strerror(request.param), source)

    monkeypatch.setattr(os, "replace", refuse)
    (path := tmp_path / "out").write_text("earlier")
    return path


@pytest.mark.parametrize("text", ["new", "new and longer"])
def test_a_mounted_file_is_written_in_place(mounted, text):
    write(mounted, text)
    assert [file.read_text() for file in mounted.parent.iterdir()] == [text]


def test_a_mounted_file_may_lie_in_a_read_only_folder(mounted, monkeypatch):
    def make(folder, *arguments, original=Path.mkdir):
        if folder.parent == mounted.parent:
            raise OSError(errno.EROFS, "Read-only file system", str(folder))
        return original(folder, *arguments)

    monkeypatch.setattr(Path, "mkdir", make)
    monkeypatch.setattr(os, "access", lambda path, _: path != mounted.parent)
    write(mounted, "new")
    assert mounted.read_text() == "new"
    with pytest.raises(OSError, match=r"Read-only.*other"):
        write(mounted.with_name("other"), "new")


def test_a_mounted_file_gets_its_contents_back_after_a_failure(mounted, monkeypatch):
    def fill_the_disk(source, target):
        target.write_bytes(source.read_bytes()[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*out"):
        write(mounted, "new and longer")
    assert [file.read_text() for file in mounted.parent.iterdir()] == ["earlier"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write(tmp_path / "out", "earlier")
    with pytest.raises(KeyboardInterrupt), files.replacing(tmp_path / "out") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_new_file_and_its_drafts_folder_have_ordinary_permissions(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    with files.replacing(tmp_path / "out") as draft:
        draft.write_text("new")
        assert draft.parent.stat().st_mode == (tmp_path / "folder").stat().st_mode
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "file").stat().st_mode


@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_an_open_descriptor_is_written_where_it_stands(tmp_path, mode):
    with open(tmp_path / "all", mode, buffering=0) as file:
        (tmp_path / "link").symlink_to(f"/dev/fd/{file.fileno()}")
        file.write(b"1")
        write(f"/dev/fd/{file.fileno()}", "2")
        write(tmp_path / "link", "3")
        file.write(b"4")
    assert (tmp_path / "all").read_text() == "1234"


def test_a_link_and_the_permissions_stay(tmp_path):
    (path := tmp_path / "out").touch(0o640)
    (link := tmp_path / "link").symlink_to(path)
    write(link, "new")
    assert link.is_symlink() and (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)
