"""A file is replaced whole, and keeps its rights."""

import csv
import os
import stat
import struct
import sys

import pytest
from helpers import KITTING, MODELS, cli, queue

import evmarkov as ev
from evmarkov.output import files

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
SMALL = [KITTING, "--set", "K=2", "--set", "C=1", "--set", "lam=1,2"]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.csv").write_text("old")
    monkeypatch.setattr(csv, "writer", full)
    ran = cli("solve", MODELS / "bin_repair.py", "--out", tmp_path / "r.csv")
    assert (ran.status, "No space left" in ran.err, "3.61308004197" in ran.out) == (2, True, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.csv", "old")]


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666], ids=oct)
def test_a_replaced_file_keeps_its_mode(mode, tmp_path):
    model = queue(2, 1, 2)
    result = ev.solve(model)
    writers = dict.fromkeys(["r.json", "r.csv", "r.npz"], result.save)
    writers["r.svg"] = result.plot
    writers["r.mtx"] = lambda path: ev.export(model, path, format="mtx")
    for name, write in writers.items():
        (tmp_path / name).touch()
        (tmp_path / name).chmod(mode)
        write(tmp_path / name)
        assert (name, mode_of(tmp_path / name)) == (name, mode)
        assert (tmp_path / name).stat().st_size > 0


@posix_only
def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (tmp_path / "r.json").touch(0o600)
    with files.writing(tmp_path / "r.json") as scratch:
        scratch.write_text("secret")
        assert mode_of(scratch) == 0o600


@posix_only
def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").write_text("")
    ev.solve(queue(2, 1, 2)).save(tmp_path / "r.json")
    assert mode_of(tmp_path / "r.json") == mode_of(tmp_path / "usual")


@posix_only
def test_rights_never_pass_to_another_group(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path, result = tmp_path / "r.json", ev.solve(queue(2, 1, 2))
    path.touch()
    path.chmod(0o640)
    groups = set(os.getgroups() if os.getuid() else [1, 2]) - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has only one group")
    os.chown(path, -1, min(groups))
    result.save(path)
    assert (path.stat().st_gid, mode_of(path)) == (min(groups), 0o640)
    monkeypatch.setattr(os, "chown", refuse)
    result.save(path)
    assert mode_of(path) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="uses the access lists of Linux")
def test_a_replaced_file_keeps_its_access_list(tmp_path):
    # Tag, rights and number: the owner may write, user 1 may read, the group may not, though its mode bits say so.
    entries = [(0x01, 6, -1), (0x02, 4, 1), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    access_list = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    path = tmp_path / "r.json"
    path.touch()
    try:
        os.setxattr(path, "system.posix_acl_access", access_list)
    except OSError:
        pytest.skip("this file system has no access lists")
    ev.solve(queue(2, 1, 2)).save(path)
    assert os.getxattr(path, "system.posix_acl_access") == access_list
