"""HDF5 as labs keep it: without locks, with other filters, and in chunks that span the slots."""

import os
import shutil
import subprocess

import h5py
import hdf5plugin
import numpy as np
import pytest
from helpers import FIXTURES, assert_one_line_error, cell_channels, cli, gaussian, shell

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset

H = cell_channels(0).astype(np.complex64)
IMPORT = ["import", "raw.h5", "a.h5", "--axes", "slot,bs,user,antenna"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored():
    with Dataset("a.h5") as dataset:
        return dataset[0].channels()[:, 0]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("error", ["ENOLCK", "ENOSYS"])
def test_a_file_system_without_locks(tmp_path, error):
    source = f"#include <errno.h>\nint flock(int file, int how) {{ errno = {error}; return -1; }}"
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", "no_locks.so"]
    subprocess.run(build, input=source.encode(), check=True)
    with h5py.File("raw.h5", "w") as file:
        file["H"] = H
    for command in (IMPORT, ["info", "a.h5"]):
        done = shell("data", *command, env=os.environ | {"LD_PRELOAD": f"{tmp_path}/no_locks.so"})
        assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(stored(), H)
    assert not list(tmp_path.glob(".*"))


def test_a_file_that_another_program_is_writing_is_still_refused():
    with h5py.File("raw.h5", "w") as file:
        file["H"] = H
        file.flush()
        assert_one_line_error(shell("data", *IMPORT), "another program")


@pytest.mark.parametrize("kind", [hdf5plugin.Zstd, hdf5plugin.Blosc])
def test_other_filters(kind):
    with h5py.File("raw.h5", "w") as file:
        file.create_dataset("H", data=H.repeat(40, 0), **kind())
    assert shell("data", *IMPORT).returncode == 0  # a new process has not loaded them
    np.testing.assert_array_equal(stored(), H.repeat(40, 0))


def test_a_filter_that_is_not_installed_is_named():
    with h5py.File("raw.h5", "w") as file:
        file.create_dataset("H", data=H, compression=40000, allow_unknown_filter=True)
    with pytest.raises(UserError, match="filter 40000"):
        cli("data", *IMPORT)


def test_chunks_that_span_the_slots_are_each_unpacked_about_once(monkeypatch):
    h = (1e-6 * gaussian(0, 9000, 1, 8, 64)).astype(np.complex64)
    with h5py.File("raw.h5", "w") as file:
        file.create_dataset("H", data=h, chunks=(9000, 1, 1, 3), compression="lzf")
    unpacked, read = [], h5py.Dataset.__getitem__

    def counted(array, index):
        found = read(array, index)
        unpacked.append(9000 * found[:1].size if array.name == "/H" else 0)
        return found

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    cli("data", *IMPORT)
    assert h.size <= sum(unpacked) < 1.5 * h.size
    np.testing.assert_array_equal(stored(), h)


def test_an_empty_log_does_not_block_its_folder():
    cli("data", "import", FIXTURES / "v1" / "logs", "a.h5")
    whole = stored()
    shutil.copytree(FIXTURES / "v1" / "logs", "logs")
    open("logs/bs0-killed.ddlog", "w").close()  # noqa: PTH123
    cli("data", "import", "logs", "a.h5", "--force")
    np.testing.assert_array_equal(stored(), whole)
