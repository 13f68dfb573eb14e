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
