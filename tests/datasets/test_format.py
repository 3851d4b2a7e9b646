import json
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import NOISE_W, POWER_W, assert_one_line_error, cell_channels, cli, gaussian, shell

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset, write_dataset

H = cell_channels(0, slots=6).astype(np.complex64)


@pytest.fixture
def written(tmp_path):
    write_dataset(tmp_path / "a.h5", H, slot_ms=5)
    return tmp_path / "a.h5"


def info(path):
    return json.loads(cli("data", "info", path, "--json"))


def test_arrays_come_back_and_describe_themselves(written):
    with Dataset(written) as dataset:
        (drop,) = dataset
        np.testing.assert_array_equal(drop.channels(slice(2, 4))[:, 0], H[2:4])
        assert drop.serving()[0].tolist() == [0, 0, 1, 1, 2, 2]
        assert dataset.header.slot_ms == 5
    with h5py.File(written) as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("ddcbf-dataset", 3)
        assert file["drops/000000/channels"].attrs["axes"] == "slot,subband,bs,row,antenna"
    with pytest.raises(UserError, match="exists"):
        write_dataset(written, H)


def test_damaged_foreign_newer_and_oversized_files_get_a_message(written, tmp_path):
    def variant(name):
        return h5py.File(shutil.copy(written, tmp_path / name), "r+")

    (tmp_path / "cut").write_bytes(written.read_bytes()[:-900])
    (tmp_path / "text").write_text("hello")
    raw = bytearray(written.read_bytes())
    raw[raw.index(H.tobytes()[:64]) + 9] ^= 1
    (tmp_path / "flipped").write_bytes(raw)
    with variant("newer") as file:
        file.attrs["version"] = 4
    with variant("foreign") as file:
        del file.attrs["format"]
    with variant("huge") as file:
        del file["drops/000000/channels"]
        file.create_dataset("drops/000000/channels", (6, 1, 3, 6, 10**9), "c8", chunks=True)
    with variant("linked") as file:
        del file["drops"]
        file["drops"] = h5py.ExternalLink(str(written), "drops")
    for name, words in {
        "cut": "truncated or damaged",
        "flipped": "truncated or damaged",
        "text": "not a ddcbf dataset",
        "foreign": "ddcbf-data import",
        "newer": "upgrade ddcbf",
        "huge": "outside the limits",
        "linked": "refers to another file",
        "absent": "does not exist",
    }.items():
        with pytest.raises(UserError, match=words):
            info(tmp_path / name)
    assert_one_line_error(shell("data", "info", tmp_path / "cut"), "truncated")


def test_the_summary_matches_a_case_worked_by_hand(tmp_path):
    # Unit-modulus entries at 30 dB; half of the antennas turn by a right angle each slot.
    turning = np.array([1, 1, 1j, 1j]) ** np.arange(9)[:, None]
    h = (
        np.sqrt(1e3 * NOISE_W / POWER_W)
        * turning[:, None, None]
        * np.array([[1, 0.1], [0.1, 1]])[..., None]
    )
    write_dataset(tmp_path / "a.h5", h)
    summary = info(tmp_path / "a.h5")
    assert summary["own_snr_db"]["p50"] == pytest.approx(30)
    assert summary["slot_correlation"] == pytest.approx(np.sqrt(0.5))
    assert (summary["own_is_strongest"], summary["first_loads"], summary["warnings"]) == (
        1,
        [1, 1],
        [],
    )


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        (H * 1e5, "look normalised"),
        (20 * np.log10(abs(H)), "look like dB"),
        (H * abs(H), "powers and not amplitudes"),
        (np.roll(H, 2, axis=2), "--serving strongest"),
        (gaussian(0, 6, 3, 6, 8) * abs(H).mean((0, 3), keepdims=True), "independent draws"),
    ],
)
def test_an_implausible_dataset_gets_its_likely_cause(tmp_path, channels, cause):
    write_dataset(tmp_path / "a.h5", channels)
    assert cause in " ".join(info(tmp_path / "a.h5")["warnings"])


@pytest.mark.parametrize(
    ("name", "load", "first"), [("x.mat", scipy.io.loadmat, 1), ("x.npz", np.load, 0)]
)
def test_an_export_opens_elsewhere_and_imports_again(written, tmp_path, name, load, first):
    cli("data", "export", written, tmp_path / name)
    content = load(tmp_path / name)
    np.testing.assert_array_equal(content["channels"][0, :, 0], H)
    assert content["serving"][0, 0].tolist() == [first + user // 2 for user in range(6)]
    axes = "drop,slot,subband,bs,user,antenna"
    cli(
        "data", "import", tmp_path / name, tmp_path / "b.h5", "--axes", axes, "--serving", "serving"
    )
    assert info(tmp_path / "b.h5")["own_snr_db"] == info(written)["own_snr_db"]


def test_the_plot_is_a_picture(written, tmp_path):
    cli("data", "info", written, "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_port_axis_is_written_read_exported_and_imported(tmp_path):
    h = 1e-6 * gaussian(0, 3, 2, 4, 2, 5).astype(np.complex64)
    write_dataset(tmp_path / "a.h5", h.swapaxes(3, 4), "slot,bs,user,antenna,port")
    cli("data", "export", tmp_path / "a.h5", tmp_path / "a.mat")
    axes = "drop,slot,subband,bs,user,port,antenna"
    assert "ports 2" in cli("data", "import", tmp_path / "a.mat", tmp_path / "b.h5", "--axes", axes)
    write_dataset(tmp_path / "one.h5", h[..., :1, :], "slot,bs,user,port,antenna")
    with Dataset(tmp_path / "b.h5") as several, Dataset(tmp_path / "one.h5") as one:
        np.testing.assert_array_equal(several[0].channels()[:, 0], h)
        assert one[0].channels().shape == one[0].read("channels").shape == (3, 1, 2, 4, 5)
        assert one[0].channels(ports=True).shape == (3, 1, 2, 4, 1, 5)
