"""Containers, stacks of files, packed axes, bare samples, tables and tensors."""

import codecs
import functools
import os
import shutil
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import cell_channels, cli, gaussian

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset, layout

H = cell_channels(0, slots=11)  # [slot 11, bs 3, user 6, antenna 8]
USUAL = "--axes slot,bs,user,antenna"


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Imports in a folder of its own, a few slots at a time, and gives all channels."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(layout, "BLOCK_BYTES", 4 * H[0].nbytes)

    def run(command):
        run.said = cli("data", "import", *command.split(), "out.h5", "--force")
        with Dataset("out.h5") as dataset:
            return np.array([drop.channels() for drop in dataset])

    return run


def assert_same(found, wanted=H):
    np.testing.assert_allclose(found.squeeze(), wanted.squeeze(), rtol=1e-6, atol=1e-13)


def as_cells(items):
    cells = np.empty(items.shape[:2], object)
    for place in np.ndindex(cells.shape):
        cells[place] = items[place]
    return cells


@pytest.mark.parametrize("compress", [False, True])
def test_cells_and_structs_beside_an_object(imported, compress):
    cells, wanted = as_cells(H.transpose(1, 2, 0, 3)), H.copy()
    cells[1, 0], wanted[:, 1, 0] = np.zeros((0, 0)), 0
    users = np.array(
        [(h, "name") for h in H.transpose(2, 1, 3, 0)], [("H", object), ("id", object)]
    )
    ragged = as_cells(H[:1, :2])
    ragged[0, 1] = ragged[0, 1][:5]
    scipy.io.savemat("a.mat", {"H": cells, "ue": users, "R": ragged}, do_compression=compress)
    with open("a.mat", "ab") as file:  # noqa: PTH123
        body = struct.pack("<4I", 6, 8, 17, 0) + b"\1\0\1\0s\0\0\0\1\0\4\0MCOS"
        file.write(struct.pack("<2I", 14, len(body)) + body)
    assert_same(imported("a.mat --var H --axes bs,user,slot,antenna"), wanted)
    assert_same(imported("a.mat --var ue.H --axes user,bs,antenna,slot"))
    with pytest.raises(UserError, match=r"H \[3, 6, 11, 8\], ue.H \[6, 3, 8, 11\], R .*--var"):
        imported(f"a.mat {USUAL}")
    with pytest.raises(UserError, match="elements of R differ in size"):
        imported("a.mat --var R --axes bs,user,antenna")


def test_cells_structs_and_strings_of_matlab_v73(imported):
    with h5py.File("a.mat", "w") as file:

        def stored(name, values, kind):
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        refs = [
            [stored(f"#refs#/{b}{u}", H[:, b, u], "double") for u in range(6)] for b in range(3)
        ]
        stored("H", np.array(refs, h5py.ref_dtype), "cell")
        refs = [[stored(f"#refs#/u{u}", H[:, :, u], "double")] for u in range(6)]
        file["ue/G"], file["ue"].attrs["MATLAB_class"] = (
            np.array(refs, h5py.ref_dtype),
            np.bytes_("struct"),
        )
        stored("note", np.ones((1, 6), "u4"), "string")
        file["gone"], file["elsewhere"] = h5py.SoftLink("/nothing"), h5py.ExternalLink("b.h5", "x")
    assert_same(imported("a.mat --var H --axes bs,user,slot,antenna"))
    assert_same(imported("a.mat --var ue.G --axes user,slot,bs,antenna"))
    with pytest.raises(UserError, match="no variable 'note'"):
        imported(f"a.mat --var note {USUAL}")


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs octave")
def test_what_octave_saves_of_cells_structs_and_ranges(imported, tmp_path):
    scipy.io.savemat("h.mat", {"A": H})
    script = """load h.mat; f = @(x) x; home = 1:3; name = 'lab';
        for b = 1:3, for u = 1:6, H{b, u} = squeeze(A(:, b, u, :)); end, end
        for u = 1:6, ue(u).id = 'x'; ue(u).G = squeeze(A(:, :, u, :)); end
        run.B = A(:, :, 1:3, :);
        save text f H ue home name run; save -hdf5 hdf5 H ue home name run
        save -v7 v7 H ue home run"""
    subprocess.run(["octave-cli", "--eval", script], check=True, capture_output=True)
    (tmp_path / "cr").write_bytes((tmp_path / "text").read_bytes().replace(b"\n", b"\r"))
    for name in ("text", "cr", "hdf5", "v7"):
        assert_same(imported(f"{name} --var H --axes bs,user,slot,antenna"))
        assert_same(imported(f"{name} --var ue.G --axes user,slot,bs,antenna"))
        assert_same(imported(f"{name} --var B --serving home {USUAL}"), H[:, :, :3])
        assert "first slot: 1 1 1" in imported.said


@pytest.mark.parametrize(("name", "axis"), [("slot", 0), ("bs", 1), ("user", 2), ("drop", 0)])
def test_a_file_for_each(imported, tmp_path, name, axis):
    (tmp_path / "parts").mkdir()
    for number, part in enumerate(np.moveaxis(H, axis, 0), 8):
        np.save(f"parts/h{number}.npy", part)
    axes = ",".join(np.delete(["slot", "bs", "user", "antenna"], axis))
    shell_order = " ".join(sorted(f"parts/{path.name}" for path in (tmp_path / "parts").iterdir()))
    for sources in ("parts", shell_order):
        assert_same(imported(f"{sources} --stack {name} --axes {axes}"))
        assert f"{name} order: h8.npy h9.npy h10.npy" in imported.said
    if name != "drop":
        np.save("parts/h99.npy", part[..., :5])
        with pytest.raises(UserError, match=r"h99.npy: its antenna axis has length 5"):
            imported(f"parts --stack {name} --axes {axes}")


def test_files_of_several_slots_are_joined(imported):
    np.save("a1.npy", H[:7])
    np.save("a2.npy", H[7:])
    assert_same(imported(f"a2.npy a1.npy --stack slot {USUAL}"))


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (H.reshape(11, 18, 8), "slot,bs*user,antenna --size user=6"),
        (H.reshape(33, 48), "slot*bs,user*antenna --size bs=3 --size antenna=8"),
        (H.transpose(1, 0, 2, 3).ravel(), "bs*slot*user*antenna --size bs=3,user=6,slot=11"),
        (H.view(float), "slot,bs,user,antenna*reim"),
    ],
)
def test_packed_axes(imported, stored, options):
    np.save("a.npy", stored)
    assert_same(imported(f"a.npy --axes {options}"))


def test_bare_samples(imported):
    H.astype("<c8").tofile("a.bin")
    (whole := (H.view(float) * 1e9).round().astype("<i2")).tofile("b.bin")
    sizes = f"{USUAL} --size bs=3 --size user=6"
    assert_same(imported(f"a.bin --raw complex64 {sizes} --size antenna=8"))
    assert_same(
        imported(f"b.bin --raw cint16 {sizes} --size slot=11"), whole.astype(float).view(complex)
    )
    for more, words in [("", "all but one of slot, antenna"), ("--size antenna=7", "does not fit")]:
        with pytest.raises(UserError, match=words):
            imported(f"a.bin --raw complex64 {sizes} {more}")


def test_a_whole_carrier_needs_subbands(imported):
    np.save("a.npy", h := gaussian(0, 3276, 2, 4))
    with pytest.raises(UserError, match="--subbands"):
        imported("a.npy --axes subband,user,antenna")
    assert_same(
        imported("a.npy --axes subband,user,antenna --subbands 4"), h[[409, 1228, 2047, 2866]]
    )


def test_what_netcdf_never_wrote_is_missing(imported):
    whole, wanted = (H.view(float) * 1e9).round().reshape(*H.shape, 2), H.copy()
    whole[2, 1, 0], wanted[2, 1, 0] = -32767, 0
    with scipy.io.netcdf_file("a.nc", "w") as file, h5py.File("b.nc", "w") as newer:
        for name, size in zip("abcde", whole.shape):
            file.createDimension(name, size)
        file.createVariable("h", "h", tuple("abcde"))[:] = newer["h"] = whole.astype("i2")
        file.variables["h"].scale_factor = newer["h"].attrs["scale_factor"] = 1e-9
        newer.attrs["_NCProperties"] = "version=2"
    for name in ("a.nc", "b.nc"):
        found = imported(f"{name} {USUAL},reim --nan-as-unheard")
        np.testing.assert_allclose(found.squeeze(), wanted, atol=1e-9)


TABLE = np.array([[1.5e-6 - 2e-7j, -3e-6], [2.5e-7j, 1e-6 + 1e-6j]])
PLAIN = "1.5e-06-2e-07i,-3e-06+0i\n0+2.5e-07i,1e-06+1e-06i\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace("-3e-06+0i", "(0.000003)").encode(),
        codecs.BOM_UTF8 + PLAIN.replace("\n", ",,\r\n").encode() + b",,,\r\n",
        ("sep=;\n" + PLAIN.replace(",", ";").replace(".", ",").upper().replace("I", "i")).encode(),
        ("a\tb\n" + PLAIN.replace(",", "\t").replace("-3", "\u22123")).encode("utf-16"),
        b'"1,5e-06 - 2e-07i","-3e-06"\r"2,5e-07i","1e-06 + 1e-06i"',
        b",0,1\n0,(1.5e-06-2e-07j),(-3e-06+0j)\n1,2.5e-07j,(1e-06+1e-06j)\n",
        b"# made by numpy\n (1.5e-06-2e-07j)  (-3e-06+0j)\n (0+2.5e-07j)  (1e-06+1e-06j)\n",
    ],
)
def test_tables_as_people_save_them(imported, tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert_same(imported("a.csv --axes user,antenna"), TABLE)


def test_named_columns_and_unclear_tables(imported, tmp_path):
    np.savetxt(
        "a.csv", H.ravel().view(float).reshape(-1, 2), delimiter=",", header="re,im", comments=""
    )
    packed = "--size bs=3,user=6,antenna=8 --axes slot*bs*user*antenna"
    assert_same(imported(f"a.csv --var re,im {packed}"))
    assert_same(imported(f"a.csv {packed},reim"))
    for text, words in [
        ("1;2\n1.000,5;3\n", "line 2: '1.000,5' is no number"),
        ("1,2i\n3\n", "line 2: 1 cells"),
        ("1,2i\n#N/A,3\n", "line 2: '#N/A' is no number"),
    ]:
        (tmp_path / "b.csv").write_text(text)
        with pytest.raises(UserError, match=words):
            imported("b.csv --axes user,antenna")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("protocol", [2, 4])
def test_tensors_are_read_and_nothing_is_run(imported, tmp_path, protocol):
    h, save = torch.tensor(H), functools.partial(torch.save, pickle_protocol=protocol)
    save(h.to(torch.complex64), "a.pt")
    assert_same(imported(f"a.pt {USUAL}"))
    views = {"turned": h[1:].permute(3, 2, 1, 0).conj(), "slots": list(h), "trap": Trap(), "n": 1}
    save(views | {"parts": torch.nn.Parameter(torch.view_as_real(h).float())}, "b.pt")
    assert_same(imported("b.pt --var turned --axes antenna,user,bs,slot"), H[1:].conj())
    assert_same(imported(f"b.pt --var slots {USUAL}"))
    assert_same(imported(f"b.pt {USUAL},reim"))
    with pytest.raises(UserError, match=r"turned \[8, 6, 3, 10\], slots \[11, 3, 6, 8\]"):
        imported(f"b.pt {USUAL}")
    assert not (tmp_path / "sprung").exists()


def test_quadriga_libs_layout(imported):
    paths = np.stack([0.25 * H, 0.75 * H], -1)
    with h5py.File("a.h5", "w") as file:
        file.update(ChannelDims=[6, 3, 1, 1], Order=np.arange(18, 0, -1), Version=1)
        for bs, user in np.ndindex(3, 6):
            link = file.create_group(f"channel_{18 - 6 * bs - user}")
            link.attrs.update(NumRx=1, NumTx=8, NumSnap=11)
            for slot, coefficients in enumerate(paths[:, bs, user].mT[..., None]):
                link[f"Snap_{slot}/coeff_re"], link[f"Snap_{slot}/coeff_im"] = (
                    coefficients.real,
                    coefficients.imag,
                )
    assert_same(imported("a.h5 --axes user,bs,port,antenna,slot"))


def test_a_file_that_is_open_elsewhere_is_not_called_damaged(imported):
    script = "import h5py; f = h5py.File('a.h5', 'w'); f.flush(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=-1, stdout=-1) as other:
        other.stdout.readline()
        with pytest.raises(UserError, match=r"another program has a\.h5 open"):
            imported("a.h5 --axes antenna")
        other.communicate(b"\n")


def test_jumping_phases_and_users_without_a_path_are_named(imported, capsys):
    jumping, lonely = H * np.exp(1j * gaussian(1, 11, 3, 6, 1).real * 9), H.copy()
    lonely[:, :, 4] = 0
    for h, words in [
        (H, []),
        (jumping, ["phase jumps"]),
        (lonely, ["16.7% of users have no path"]),
    ]:
        np.save("a.npy", h)
        imported(f"a.npy {USUAL}")
        warnings = capsys.readouterr().err.splitlines()
        assert all(word in line for word, line in zip(words, warnings, strict=True))
