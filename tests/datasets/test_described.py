"""Files that say what they hold, and the tables that loggers write."""

import itertools
import json

import h5py
import numpy as np
import pytest
from helpers import cli, gaussian, ray_channels
from scipy.io import netcdf_file

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset

H = 1e-6 * gaussian(0, 5, 3, 4, 2)
AXES = ("slot", "user", "antenna", "subband")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def imported(source, *options):
    """Returns [slot, user, antenna, subband]."""
    cli("data", "import", source, "a.h5", "--force", *options)
    with Dataset("a.h5") as dataset:
        return np.moveaxis(dataset[0].channels()[:, :, 0], 1, -1)


@pytest.mark.parametrize("how", ["labels", "scales"])
def test_hdf5_s_named_dimensions_replace_the_option_and_overrule_it(how):
    with h5py.File("raw.h5", "w") as file:
        file["H"] = H.transpose(0, 3, 2, 1)
        for axis, name in zip(file["H"].dims, ["Time", "subcarrier", "ant", "UE"]):
            if how == "labels":
                axis.label = name
            else:
                file[name] = np.arange(file["H"].shape[axis._dimension])
                file[name].make_scale(name)
                axis.attach_scale(file[name])
    np.testing.assert_allclose(imported("raw.h5"), H, rtol=1e-6)
    np.testing.assert_allclose(imported("raw.h5", "--axes", "slot,subband,antenna,user"), H, 1e-6)
    with pytest.raises(UserError, match=r"named Time,subcarrier,ant,UE.*leave out --axes"):
        imported("raw.h5", "--axes", ",".join(AXES))


def test_netcdf_s_parts_are_joined_by_the_names_of_their_dimensions():
    with netcdf_file("raw.nc", "w") as file:
        for name, size in zip(AXES, H.shape):
            file.createDimension(name, size)
        file.createVariable("H_re", "d", AXES)[:] = H.real
        file.createVariable("H_im", "d", AXES[::-1])[:] = H.imag.T
    for options in ([], ["--var", "H_re,H_im"]):
        np.testing.assert_allclose(imported("raw.nc", *options), H, rtol=1e-6)


@pytest.mark.parametrize(("name", "dtype"), [("cf64_le", "<c16"), ("cf32_be", ">c8")])
def test_sigmf_s_meta_file_gives_the_type(in_a_folder, name, dtype):
    H.astype(dtype).tofile("a.sigmf-data")
    (in_a_folder / "a.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": name}}))
    options = f"--axes {','.join(AXES)} --size user=3 --size antenna=4 --size subband=2".split()
    for source in ("a.sigmf-data", "a.sigmf-meta"):
        np.testing.assert_allclose(imported(source, *options), H, rtol=1e-6)
    with pytest.raises(UserError, match=f"{name}, and not complex64"):
        imported("a.sigmf-data", *options, "--raw", "complex64")


@pytest.mark.parametrize("marker", [".zgroup", "zarr.json"])
def test_a_zarr_store_is_refused_by_name(in_a_folder, marker):
    (in_a_folder / "store").mkdir()
    (in_a_folder / "store" / marker).write_text("{}")
    with pytest.raises(UserError, match="Zarr"):
        imported("store", "--axes", "user,antenna")


def test_a_common_offset_is_named_and_can_be_taken_off():
    np.save("images.npy", 0.5 + 0.5j + 0.02 * (h := gaussian(0, 1, 8, 32, 32)))
    options = ["--axes", ",".join(AXES), "--power-dbm", 30, "--noise-dbm", -10]
    imported("images.npy", *options)
    with pytest.raises(UserError, match=r"common offset of 0\.5"):
        cli("sim", "evaluate", "a.h5")
    np.testing.assert_allclose(imported("images.npy", *options, "--offset", 0.5), 0.02 * h, 1e-4)


def table(path, rows, separator=",", order=slice(None)):
    path.write_text(
        "".join(separator.join(map(str, np.array(row, object)[order])) + "\n" for row in rows)
    )
    return path


@pytest.mark.parametrize("seed", range(6))
def test_a_long_table_imports_in_any_order_separator_and_case(in_a_folder, seed):
    rng, header = np.random.default_rng(seed), [*AXES, "re", "im"]
    rows = [[*np.add(at, seed % 2), H[at].real, H[at].imag] for at in np.ndindex(H.shape)]
    rows = [[name.upper() if seed % 2 else name for name in header]] + [
        rows[it] for it in rng.permutation(len(rows))
    ]
    path = table(in_a_folder / "a.csv", rows, ",;\t"[seed % 3], rng.permutation(6))
    np.testing.assert_allclose(imported(path), H, rtol=1e-6)
    faults = [([*rows, rows[3]], "same entry"), (rows[:-1], "lacks some")]
    for faulty, words in [*faults, ([*rows, ["#N/A", *rows[3][1:]]], "'#N/A' is no number")]:
        with pytest.raises(UserError, match=words):
            imported(table(path, faulty))


def test_a_logger_s_table_of_soundings_is_imported_and_assessed(in_a_folder):
    h = np.round(2000 * ray_channels(0, 30, users=2, subbands=4, antennas=2))
    rows = [["# SRS log"], ["frame", "slot", "rnti", "ant_rx", "port_tx", "rb", "real", "imag"]]
    for turn, user, antenna, rb in itertools.product(*map(range, (30, 2, 2, 4))):
        value = h[turn, user, 0, antenna, rb]
        frame, rnti = (1000 + 2 * turn) % 1024, ["0x4601", "0xE1DB"][user]
        rows.append([frame, 8, rnti, antenna, 0, rb, int(value.real), int(value.imag)])
    found = imported(table(in_a_folder / "srs.csv", rows))
    with Dataset("a.h5") as dataset:
        assert list(dataset[0].read("user_id")) == [0x4601, 0xE1DB]
    last = found[-1] / found[-1, :, :1, :1]
    np.testing.assert_allclose(last, h[-1, :, 0] / h[-1, :, 0, :1, :1], rtol=2e-3)
    rows = json.loads(cli("sim", "assess", "srs.csv", "--json", "--workers", 1))
    assert rows["actor"]["sum_rate"] > rows["rzf"]["sum_rate"] > 0


def test_a_wide_table_s_times_and_text_are_no_antennas(in_a_folder):
    h = H[:, 0, :, 0]
    rows = [
        [1.7e9 + 0.02 * n, "2026-01-01 10:00:00", *map(repr, row.tolist()), "ok"]
        for n, row in enumerate(h)
    ]
    path = table(in_a_folder / "a.csv", [["time_s", "date", *"abcd", "state"], *rows])
    np.testing.assert_allclose(imported(path, "--axes", "slot,antenna")[:, 0, :, 0], h, rtol=1e-6)
