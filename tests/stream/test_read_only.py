"""Saving replaces a file only where NumPy could have written to it."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import funnystrom as fn
from funnystrom._cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")

NOBODY = 65534


@contextmanager
def ordinary_user():
    """Root may write to any file, so for this block it becomes a user who may not."""
    before = os.geteuid()
    os.seteuid(before or NOBODY)
    try:
        yield
    finally:
        os.seteuid(before)


@pytest.fixture
def folder():
    """A folder in which anyone may rename files. Only its owner can enter pytest's own."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


def old_file(path, mode):
    path.write_text("old")
    path.chmod(mode)
    return path


@pytest.mark.parametrize("item", [fn.Sketch(9, 2), fn.nystrom(np.eye(9), 2)], ids=repr)
@pytest.mark.parametrize("name", ["kept.npz", "link.npz"])
def test_save_refuses_what_numpy_refuses(folder, item, name):
    kept = old_file(folder / "kept.npz", 0o444)
    writable = old_file(folder / "writable.npz", 0o666)
    (folder / "link.npz").symlink_to(kept)
    item.save(writable)  # while the modules that saving needs can still be imported
    with ordinary_user():
        with pytest.raises(PermissionError):
            np.savez(folder / name)
        with pytest.raises(PermissionError, match=name):
            item.save(folder / name)
        item.save(writable)
    assert kept.read_text() == "old"
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(("option", "name"), [("-o", "out.npz"), ("--plot", "out.png")])
def test_the_command_refuses_before_it_reads_its_input(folder, capsys, option, name):
    kept = old_file(folder / name, 0o444)
    with ordinary_user():
        status = main(["approx", str(folder / "absent.npy"), "--rank", "2", option, str(kept)])
    assert status == 2
    assert f"{name}' is read-only" in capsys.readouterr().err
    assert kept.read_text() == "old"
