import os

import numpy as np
import pytest

from afe_jax._run import files


def write(path, number):
    files.write_archive(path, "study", 1, {}, {"number": np.array(number)})


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_mode_from_the_first_byte_on(tmp_path, monkeypatch, mode):
    def save(file, **entries):
        modes.append(os.fstat(file.fileno()).st_mode & 0o777)
        real_save(file, **entries)

    path, modes, real_save = tmp_path / "run.npz", [], np.savez
    write(path, 1)
    path.chmod(mode)
    monkeypatch.setattr(np, "savez", save)
    write(path, 2)
    assert modes == [mode] == [path.stat().st_mode & 0o777]


def test_the_file_is_synced_and_then_its_folder(tmp_path, monkeypatch):
    path, synced = tmp_path / "run.npz", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write(path, 1)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_saving_through_a_link_keeps_the_link(tmp_path):
    path, link = tmp_path / "run.npz", tmp_path / "latest.npz"
    write(path, 1)
    link.symlink_to(path)
    write(link, 2)
    assert link.is_symlink() and files.read_archive(path, "study", 1)[1]["number"] == 2


def test_a_save_clears_what_a_killed_one_left_and_nothing_else(tmp_path):
    kept = {".run.npz.notes.tmp", f".other.npz.{'0' * 32}.tmp"}
    for name in (*kept, f".run.npz.{'a' * 32}.tmp"):
        (tmp_path / name).write_bytes(b"PK")
    write(tmp_path / "run.npz", 1)
    assert set(os.listdir(tmp_path)) == {*kept, "run.npz"}


def test_a_save_that_another_overtakes_is_checked_again(tmp_path):
    def check():
        seen.append(int(files.read_archive(path, "study", 1)[1]["number"]))
        if len(seen) == 1:
            write(path, 2)

    path, seen = tmp_path / "run.npz", []
    write(path, 1)
    files.write_archive(path, "study", 1, {}, {"number": np.array(3)}, check)
    assert seen == [1, 2] and files.read_archive(path, "study", 1)[1]["number"] == 3


def test_a_save_that_is_always_overtaken_gives_up(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    with pytest.raises(OSError, match="another path"):
        files.write_archive(path, "study", 1, {}, {}, lambda: write(path, 2))
    assert os.listdir(tmp_path) == ["run.npz"]
    files.write_archive(tmp_path / "other.npz", "study", 1, {}, {}, lambda: write(path, 2))
    assert files.read_archive(tmp_path / "other.npz", "study", 1)[1] == {}
