import errno
import os
import stat
import sys
import threading
from pathlib import Path

import pytest

from symid import SymidError
from symid.files import require_writable, write_atomically, write_gradually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses the devices and links of Linux")

each_writer = pytest.mark.parametrize(
    "write", [write_atomically, lambda path, text: write_gradually(path, [text])], ids=["atomically", "gradually"]
)


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old.txt").write_text("old")
    return path


@each_writer
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_file_keeps_its_permissions_and_owner(write, old, mode):
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(old, *owner)
    old.chmod(mode)
    os.utime(old, (0, 0))
    write(old, "new")
    found = old.stat()
    assert (old.read_text(), stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid) == ("new", mode, *owner)
    assert found.st_mtime > 0


@each_writer
@pytest.mark.parametrize("name", ["old.txt", "not-there-yet.txt"])
def test_a_link_stays_a_link(write, old, name):
    (link := old.with_name("link")).symlink_to(name)
    require_writable(link)
    write(link, "new")
    assert link.is_symlink()
    assert old.with_name(name).read_text() == "new"


def test_a_read_only_file_is_not_replaced(old):
    old.chmod(0o444)
    with pytest.raises(SymidError, match=r"old\.txt: cannot be written: it is read-only"):
        write_atomically(old, "new")
    assert old.read_text() == "old"


def test_a_file_that_cannot_be_renamed_over_is_written_in_place(old, monkeypatch):
    def mounted(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    monkeypatch.setattr(Path, "replace", mounted)
    write_atomically(old, "new")
    assert [path.read_text() for path in old.parent.iterdir()] == ["new"]


def test_a_trial_leaves_no_trace(old):
    require_writable(old)
    require_writable(old.with_name("n" * 255))
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


@each_writer
@pytest.mark.parametrize("folder", ["/dev/fd", "/proc/self/fd"])
@pytest.mark.parametrize(("mode", "before"), [("ab", "old"), ("wb", "")])
def test_a_descriptor_is_added_to(write, old, folder, mode, before):
    with old.open(mode, buffering=0) as stream:
        stream.write(b" 1")
        require_writable(name := f"{folder}/{stream.fileno()}")
        write(name, " 2")
        stream.write(b" 3")
    assert old.read_text() == f"{before} 1 2 3"


def test_a_descriptor_for_reading_is_refused(old):
    with old.open() as stream, pytest.raises(SymidError, match="not open for writing"):
        require_writable(f"/dev/fd/{stream.fileno()}")


def test_a_trial_does_not_wait_for_the_reader_of_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    require_writable(pipe)
    threading.Thread(target=write_atomically, args=(pipe, "new"), daemon=True).start()
    assert pipe.read_text() == "new"


def test_a_file_name_that_is_no_text_can_be_quoted(old):
    write_atomically(old, os.fsdecode(b"run\xff.csv"))
    assert old.read_text() == r"run\udcff.csv"
