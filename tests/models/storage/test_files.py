"""A file is written whole or not at all."""

import errno
import os
import stat
from pathlib import Path

import pytest

from esndist.models.storage.files import write_file

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and pipes")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_file_is_written_and_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "f" * 100
    for path, content in ((name, b"the first"), (Path(name), b"second")):
        write_file(path, content)
        assert contents(tmp_path) == {name: content}


@pytest.mark.parametrize("mode", [0o444, 0o464])
@pytest.mark.parametrize("is_root", [False, True])
def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch, is_root, mode):
    (path := tmp_path / "fit").write_bytes(b"old")
    path.chmod(mode)
    if is_root:
        monkeypatch.setattr(os, "access", lambda *_: True)
    with pytest.raises(PermissionError, match="read-only"):
        write_file(path, b"new")
    assert contents(tmp_path) == {"fit": b"old"}


def test_a_file_that_only_its_owner_may_write_is_not_replaced_by_another(tmp_path, monkeypatch):
    (path := tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        write_file(path, b"new")


@pytest.mark.parametrize("before", [{}, {"fit": b"old"}])
@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_the_folder_as_it_was(tmp_path, monkeypatch, before, step, error):
    def fail(*_):
        raise error

    for name, content in before.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        write_file(tmp_path / "fit", b"new")
    assert contents(tmp_path) == before


def test_an_error_names_the_path_that_was_given(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        write_file(path := tmp_path / "absent" / "fit", b"new")
    assert caught.value.filename == str(path)
    for folder in (tmp_path, f"{tmp_path / 'absent'}{os.sep}"):
        with pytest.raises(OSError, match=tmp_path.name):
            write_file(folder, b"new")
    assert contents(tmp_path) == {}


@posix
def test_a_new_file_follows_the_umask_and_an_earlier_one_keeps_its_permissions(tmp_path):
    path, umask = tmp_path / "fit", os.umask(0o027)
    try:
        write_file(path, b"first")
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
        path.chmod(0o664)
        write_file(path, b"second")
        assert stat.S_IMODE(path.stat().st_mode) == 0o664
    finally:
        os.umask(umask)


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root can give a file to another user")
def test_an_earlier_file_keeps_its_owner(tmp_path):
    (path := tmp_path / "fit").write_bytes(b"old")
    os.chown(path, 1234, 5678)
    write_file(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@posix
def test_a_link_is_followed_and_stays(tmp_path):
    (link := tmp_path / "link").symlink_to("fit")
    for content in (b"first", b"second"):
        write_file(link, content)
        assert link.is_symlink() and contents(tmp_path) == {"link": content, "fit": content}
    (tmp_path / "fit").chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        write_file(link, b"third")


@posix
def test_a_pipe_is_written_to_and_stays(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"content")
        assert reader.read() == b"content"
    assert pipe.is_fifo()
