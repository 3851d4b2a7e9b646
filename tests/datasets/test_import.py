import codecs
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import (
    FIXTURES,
    assert_one_line_error,
    cell_channels,
    cli,
    gaussian,
    program,
    shell,
    wait_until,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset, layout, write_dataset
from ddcbf_datasets.sources import mapped

H = cell_channels(0, slots=5)  # [slot 5, bs 3, user 6, antenna 8]
AXES = ["--axes", "slot,bs,user,antenna"]


def compound(h, names=("real", "imag"), kind="<f8"):
    values = np.empty(h.shape, [(name, kind) for name in names])
    values[names[0]], values[names[1]] = h.real, h.imag
    return values


def npy(path, h=H):
    with path.open("wb") as file:
        np.save(file, h)
    return path


def npz(path, save=np.savez, **arrays):
    with path.open("wb") as file:
        save(file, **arrays)
    return path


def mat(path, compress=False, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=compress)
    return path


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("H", data=compound(H.T), compression="gzip").attrs["MATLAB_class"] = (
            b"double"
        )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def octave_hdf5(path):
    with h5py.File(path, "w") as file:
        file["H/type"], file["H/value"] = b"complex matrix", compound(H.T)
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1


def octave_text(path, newline="\n", start=b""):
    lines = ["# name: n", "# type: scalar", "3", "", "# name: H", "# type: complex matrix"]
    lines += ["# ndims: 4", " 5 3 6 8", *(f" ({z.real},{z.imag})" for z in H.ravel("F")), ""]
    path.write_bytes(start + newline.join(lines).encode())


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, size in zip("tbua", H.shape):
            file.createDimension(name, size)
        for name, part in [("re", H.real), ("im", H.imag)]:
            variable = file.createVariable(name, "d", tuple("tbua"))
            variable[:], variable.scale_factor = part * 4, 0.25


def quadriga(path):
    arrays = {"ChannelDims": np.array([6, 3, 1, 1]), "Order": np.arange(18, -9, -1).clip(0)}
    for bs, user in np.ndindex(3, 6):
        shares = np.full(1 + user, 1 / (1 + user))[:, None]
        arrays[f"channel_{18 - 6 * bs - user:05d}_Coeffs"] = (
            H[:, bs, user].T[None, :, None] * shares
        )
    mat(path, **arrays)


SOURCES = {
    "npy": (npy, AXES),
    "npy, big-endian single": (lambda p: npy(p, H.astype(">c8")), AXES),
    "npy, Fortran order": (lambda p: npy(p, np.asfortranarray(H)), AXES),
    "npy, any case and spaces": (npy, ["--axes", " Slot, BS  user ,ANTENNA"]),
    "npy, conjugated": (lambda p: npy(p, H.conj()), [*AXES, "--conjugate"]),
    "npy, parts on an axis": (
        lambda p: npy(p, np.stack([H.real, H.imag], -1)),
        ["--axes", "slot,bs,user,antenna,reim"],
    ),
    "npy, Sionna's layout": (
        lambda p: npy(
            p, H.transpose(2, 1, 3, 0)[None, :, None, :, :, None] * np.array([[0.25], [0.75]])
        ),
        ["--axes", "drop,user,_,bs,antenna,path,slot"],
    ),
    "npz by cell": (
        lambda p: npz(p, note=np.array({}), h=H.reshape(5, 3, 3, 2, 8), slot_ms=20),
        ["--axes", "slot,bs,cell,user,antenna"],
    ),
    "npz, compressed": (lambda p: npz(p, np.savez_compressed, h=H), AXES),
    "mat v6": (
        lambda p: mat(p, H=H.T, name="lab", xyz=np.ones((3, 3))),
        ["--axes", "antenna,user,bs,slot"],
    ),
    "mat v7, dropped axes": (
        lambda p: mat(p, True, H=H),
        ["--axes", "slot,bs,user,antenna,path,drop"],
    ),
    "mat, a struct": (lambda p: mat(p, run={"inner": {"H": H}, "n": 1}), AXES),
    "mat, two real arrays": (lambda p: mat(p, a=H.real, b=H.imag), [*AXES, "--var", "a, b"]),
    "mat v7.3": (matlab_v73, AXES),
    "Octave HDF5": (octave_hdf5, AXES),
    "Octave text": (octave_text, AXES),
    "Octave text from Windows": (lambda p: octave_text(p, "\r\n", codecs.BOM_UTF8), AXES),
    "HDF5": (lambda p: hdf5(p, **{"run/H": H, "run/G": H * 2}), [*AXES, "--var", "/run/H"]),
    "HDF5, big-endian compound": (lambda p: hdf5(p, H=compound(H, ("Re", "Im"), ">f4")), AXES),
    "NetCDF": (netcdf, [*AXES, "--var", "re,im"]),
    "QuaDRiGa": (quadriga, []),
}


def imported(tmp_path, *arguments):
    """The channels [drop][slot, subband, bs, user, antenna], and the first slot's serving."""
    cli("data", "import", *arguments, tmp_path / "out.h5", "--force")
    with Dataset(tmp_path / "out.h5") as dataset:
        return [drop.channels() for drop in dataset], dataset[0].serving()[0].tolist()


@pytest.mark.parametrize("kind", SOURCES)
def test_every_format_gives_the_same_channels_and_is_refused_when_cut_short(
    tmp_path, kind, monkeypatch
):
    # Blocks of two slots, so that streaming is exercised.
    monkeypatch.setattr(layout, "BLOCK_BYTES", 5000)
    monkeypatch.setattr(mapped, "BLOCK_BYTES", 1000)
    (make, options), path = SOURCES[kind], tmp_path / "named.wrongly"
    make(path)
    (channels,), serving = imported(tmp_path, path, *options)
    np.testing.assert_allclose(channels[:, 0], H, rtol=1e-6)
    assert serving == [0, 0, 1, 1, 2, 2]

    before = (tmp_path / "out.h5").read_bytes()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(UserError, match="truncated or damaged"):
        imported(tmp_path, path, *options)
    assert (tmp_path / "out.h5").read_bytes() == before
    assert sorted(p.name for p in tmp_path.iterdir()) == ["named.wrongly", "out.h5"]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs octave")
def test_files_that_octave_itself_saves(tmp_path):
    mat(tmp_path / "in.mat", H=H, G=H[0, 0])
    formats = ["-text", "-v6", "-v7", "-hdf5"]
    script = "load in.mat;" + "".join(f"save {f} f{f} H G;" for f in formats)
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for path in (tmp_path / f"f{name}" for name in formats):
        (whole,), _ = imported(tmp_path, path, *AXES, "--var", "H")
        np.testing.assert_allclose(whole[:, 0], H, rtol=1e-6)
        (alone,), serving = imported(tmp_path, path, "--axes", "user,antenna,slot", "--var", "G")
        np.testing.assert_allclose(alone[0, 0, 0], H[0, 0], rtol=1e-6)
        assert serving == [0] * 6


@settings(max_examples=25)
@given(st.permutations(range(6)))
def test_axes_may_come_in_any_order(tmp_path_factory, order):
    h, path = gaussian(0, 2, 2, 2, 2, 2, 2), tmp_path_factory.mktemp("axes") / "a.h5"
    names = np.array(["drop", "slot", "subband", "bs", "user", "antenna"])
    write_dataset(path, h.transpose(order), ",".join(names[order]))
    with Dataset(path) as dataset:
        np.testing.assert_allclose([drop.channels() for drop in dataset], h, rtol=1e-6)


def test_several_sources_become_drops_of_their_own_length(tmp_path):
    drops, _ = imported(tmp_path, npy(tmp_path / "a"), mat(tmp_path / "b", H=H[:2]), *AXES)
    assert [len(drop) for drop in drops] == [5, 2]


@pytest.mark.parametrize(
    ("stored", "choice", "wanted"),
    [
        ([1, 1, 1, 2, 3, 3], "cell", [0, 0, 0, 1, 2, 2]),
        ([0, 0, 0, 1, -1, 2], "cell", [0, 0, 0, 1, -1, 2]),
        ([1, 1, 1, 2, 2, 2], "cell:1", [0, 0, 0, 1, 1, 1]),
        ([1, 1, 1, 2, 2, 2], "cell:0", [1, 1, 1, 2, 2, 2]),
        ([0] * 6, "Strongest", [2, 2, 1, 1, 0, 0]),
    ],
)
def test_serving(tmp_path, stored, choice, wanted):
    path = mat(tmp_path / "a", H=H[:, ::-1], cell=np.array(stored, float))
    assert imported(tmp_path, path, *AXES, "--serving", choice)[1] == wanted


def test_nans_are_refused_with_their_place_or_unheard_on_request(tmp_path):
    h = H.copy()
    h[3, 1, 4, 6:], h[:, 0, 5] = np.nan, 0
    with pytest.raises(
        UserError, match=r"2 values are NaN.*slot 3, subband 0, bs 1, user 4, antenna 6"
    ):
        imported(tmp_path, npy(tmp_path / "a", h), *AXES)
    (channels,), _ = imported(tmp_path, tmp_path / "a", *AXES, "--nan-as-unheard")
    h[3, 1, 4] = 0
    np.testing.assert_allclose(channels[:, 0], h, rtol=1e-6)


def declares_too_much(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (10**6, 1000, 1000, 64), "c8", chunks=True)


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (npy, [], r"array \[5, 3, 6, 8\].*--axes slot,bs,user,antenna"),
        (npy, ["--axes", "bs,user,antenna"], "has 4 axes and --axes names 3"),
        (npy, ["--axes", "slot,bs,user,antenna,drop"], "has 4 axes and --axes names 5"),
        (npy, ["--axes", "slot,bs,users,antenna"], "did you mean 'user'"),
        (npy, ["--axes", "slot,bs,bs,antenna"], "bs twice"),
        (npy, ["--axes", "_,bs,user,antenna"], "has length 5"),
        (npy, ["--axes", "bs,slot,user,antenna"], "do not make 5 equal cells"),
        (lambda p: mat(p, A=H, B=H[0]), AXES, r"A \[5, 3, 6, 8\], B \[3, 6, 8\]"),
        (lambda p: mat(p, a=H.real, b=H.imag), AXES, "--var REAL,IMAG"),
        (lambda p: mat(p, Hall=H), [*AXES, "--var", "hall"], "did you mean 'Hall'"),
        (
            lambda p: mat(p, H=H, s=[1, 1, 1, 2, 2, 2]),
            [*AXES, "--serving", "s"],
            "s:0 or --serving s:1",
        ),
        (lambda p: npy(p, H + np.inf), AXES, "infinite"),
        (lambda p: npy(p, np.array([{}])), AXES, "pickles are never loaded"),
        (lambda p: p.write_text("1,2,3"), AXES, "no known format"),
        (lambda p: p.write_text(""), AXES, "empty"),
        (declares_too_much, AXES, "outside the limits"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, make, options, words):
    make(tmp_path / "a")
    with pytest.raises(UserError, match=words):
        imported(tmp_path, tmp_path / "a", *options)
    assert not (tmp_path / "out.h5").exists()


def test_the_command_says_what_it_understood_and_keeps_existing_files(tmp_path):
    command = ["data", "import", npz(tmp_path / "a", h=H, noise_dbm=-90), tmp_path / "a.h5", *AXES]
    result = shell(*command)
    assert "slots 5, subbands 1, stations 3, users 6, antennas 8" in result.stdout
    assert "noise -90 dBm" in result.stdout
    assert_one_line_error(shell(*command), "--force")
    assert_one_line_error(
        shell("data", "import", *[tmp_path / "a"] * 2, "--force"), "also an input"
    )


def test_a_killed_import_keeps_the_older_file_and_the_next_one_cleans_up(tmp_path):
    source, out = npy(tmp_path / "a"), tmp_path / "out.h5"
    shutil.copy(older := FIXTURES / "v1" / "dataset.h5", out)
    process = subprocess.Popen(
        [program("data"), "import", *["a"] * 3000, out, *AXES, "--force"], cwd=tmp_path
    )
    wait_until(lambda: list(tmp_path.glob(".*.partial")))
    process.kill()
    process.wait()
    assert out.read_bytes() == older.read_bytes()
    imported(tmp_path, source, *AXES)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "out.h5"]
