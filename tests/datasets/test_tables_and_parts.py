"""Tables with telling headers, values in two parts, and subcarriers that hold no channel."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
from helpers import cli, gaussian, ray_channels

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset
from ddcbf_datasets.sources import csv_file

H = 1e-6 * gaussian(0, 5, 4)  # [user, antenna]
BAND = 1e-6 * ray_channels(0, 12, 2, 1, 48, 8, 0.01)[:, :, 0].transpose(0, 3, 1, 2)
BAND_AXES = "--axes slot,subband,user,antenna"


@pytest.fixture
def imported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(csv_file, "CHUNK_CHARACTERS", 200)

    def run(command, wanted=None):
        cli("data", "import", *command.split(), "out.h5", "--force")
        with Dataset("out.h5") as dataset:
            if wanted is not None:
                np.testing.assert_allclose(dataset[0].channels().squeeze(), wanted, 1e-5, 1e-15)
        return capsys.readouterr().err

    return run


def lines(rows, cell=str, between=","):
    return "".join(between.join(map(cell, row)) + "\n" for row in rows)


PARTS = np.stack([H[0].real, H[0].imag], 1).tolist()
SWAPPED, WHOLE = [row[::-1] for row in PARTS], np.round(H * 1e9)
POLAR = np.stack([np.angle(H[0], deg=True), abs(H[0])], 1).tolist()
NUMBERED = [[n + 1, *row] for n, row in enumerate(PARTS)]


@pytest.mark.parametrize(
    ("text", "options", "wanted"),
    [
        ("0,1,2,3\n" + lines(H.tolist()), "user,antenna", H),
        ("1;2;3;4\n" + lines(H.tolist(), between=";"), "user,antenna", H),
        ("0,1\n" + lines(PARTS), "antenna,reim", H[0]),
        *(
            (f"{head}\n" + lines(SWAPPED), "antenna,reim", H[0])
            for head in ["im,re", "Q,I", "i,r", "imagH,realH"]
        ),
        ("I,Q\n" + lines(PARTS), "antenna,reim", H[0]),
        (
            "h0_im,h0_re,h1_im,h1_re\n" + lines(np.reshape(SWAPPED, (2, 4))),
            "_*user,antenna*reim",
            H[0].reshape(2, 2),
        ),
        ("phase,mag\n" + lines(POLAR), "antenna,reim --polar --phase-unit deg", H[0]),
        ("element,real,imag\n" + lines(NUMBERED), "antenna,reim", H[0]),
        (lines(NUMBERED), "antenna,reim", H[0]),
        *(
            (lines(H, lambda z: f"({z.real},{z.imag})", each), "user,antenna", H)
            for each in " ,;\t"
        ),
        (lines(WHOLE, lambda z: f'"({z.real:.0f}, {z.imag:.0f})"'), "user,antenna", WHOLE),
    ],
)
def test_a_table_is_read_as_its_header_and_cells_say(imported, tmp_path, text, options, wanted):
    (tmp_path / "a.csv").write_text(text)
    imported(f"a.csv --axes {options}", wanted)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("0,1\n5,7\n-3,2\n", "", "header or values"),
        ("phase,mag\n" + lines(POLAR), "", "add --polar"),
        ("phase,mag\n" + lines(POLAR), "--polar", "--phase-unit"),
        ("re,im\n" + lines(PARTS), "--polar", "leave out --polar"),
        (lines(PARTS * 9) + "1,x\n", "", "line 37: 'x'"),
        (lines(PARTS * 9) + "1,2,3\n", "", "line 37: 3 cells"),
    ],
)
def test_a_doubtful_table_is_refused(imported, tmp_path, text, options, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(UserError, match=words):
        imported(f"a.csv --axes antenna,reim {options}")


def test_a_table_is_never_held_whole(imported, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "CHUNK_CHARACTERS", 1 << 15)
    monkeypatch.setattr("ddcbf_datasets.layout.BLOCK_BYTES", 1 << 16)
    (tmp_path / "a.csv").write_text(lines(H.tolist()))
    imported("a.csv --axes slot,antenna")
    size_bytes = (tmp_path / "a.csv").write_text(lines(H.tolist()) * 8000)
    tracemalloc.start()
    imported("a.csv --axes slot,antenna")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < size_bytes / 3


def test_panels_cells_of_vectors_and_polar_arrays(imported):
    cells = np.empty(len(H), object)
    cells[:] = list(H[:, None])
    scipy.io.savemat("a.mat", {"panel": H.reshape(5, 2, 2), "cells": cells})
    imported("a.mat --var panel --axes user,antenna,antenna", H)
    imported("a.mat --var cells --axes user,antenna", H)
    np.savez("b.npz", amp=abs(H), phase=np.angle(H), db=20 * np.log10(abs(H)))
    imported("b.npz --var amp,phase --polar --axes user,antenna", H)
    for options, words in [
        ("", "--polar"),
        ("--var amp,phase", "add --polar"),
        ("--var db,phase --polar", "dB"),
    ]:
        with pytest.raises(UserError, match=words):
            imported(f"b.npz --axes user,antenna {options}")


@pytest.mark.parametrize(("axis", "rest"), [(3, "slot,subband,user"), (1, "slot,user,antenna")])
def test_a_file_an_antenna_or_a_subcarrier(imported, tmp_path, axis, rest):
    (tmp_path / "parts").mkdir()
    for number, part in enumerate(np.moveaxis(BAND, axis, 0)):
        np.save(f"parts/{number}.npy", part)
    name = "antenna" if axis == 3 else "subband"
    imported(f"parts --stack {name} --axes {rest} --subbands 6", BAND[:, 4::8])


def test_each_user_s_comb_is_found(imported):
    comb, wanted = BAND.copy(), BAND[:, 4::8].copy()
    comb[:, 1::2, 0] = comb[:, ::2, 1] = 0
    wanted[:, :, 1] = BAND[:, 3::8, 1]
    np.save("a.npy", comb)
    assert not imported(f"a.npy {BAND_AXES} --subbands 6", wanted)
    np.save("a.npy", comb[:, :, :1])
    assert "comb" in imported(f"a.npy {BAND_AXES}")


@pytest.mark.parametrize("filler", [0, 1e-6, 1e-3 * gaussian(0, 12, 6, 2, 8)])
def test_guards_are_named_with_the_option_that_drops_them(imported, filler):
    guarded, guards = BAND.copy(), [0, 1, 2, 24, 46, 47]
    guarded[:, guards] = filler
    np.save("a.npy", guarded)
    option = "--drop-subcarriers 0-2,24,46-47"
    assert option in imported(f"a.npy {BAND_AXES}")
    assert not imported(f"a.npy {BAND_AXES} {option}", np.delete(BAND, guards, 1))


def test_timing_jumps_are_not_taken_for_independent_draws(imported):
    offsets = np.random.default_rng(0).uniform(-0.2, 0.2, (12, 1, 2, 1))
    np.save("a.npy", BAND * np.exp(2j * np.pi * offsets * np.arange(48)[:, None, None]))
    assert "timing" in imported(f"a.npy {BAND_AXES}")
    np.save("a.npy", 1e-6 * gaussian(0, *BAND.shape))
    assert "independent draws" in imported(f"a.npy {BAND_AXES}")
