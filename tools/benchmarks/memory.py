"""Peak memory of record, import and fit at one and at ten times the data."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import h5py
import numpy as np

from ddcbf_datasets import Dataset

# A child's ru_maxrss starts at its parent's size, so the command reads its own peak.
_MEASURED = """
import atexit, importlib, sys
atexit.register(lambda: print(open("/proc/self/status").read()))
importlib.import_module(sys.argv.pop(1) + ".cli").main()
"""


def peak_mb(folder: str, package: str, arguments: str) -> float:
    command = [sys.executable, "-c", _MEASURED, package, *arguments.split(), "--force"]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    return int(re.findall(r"VmHWM:\s+(\d+)", output)[0]) / 1e3


def peaks_mb(times: int) -> dict[str, float]:
    """`times` 1 is 20 MB of channels."""
    record, imported = "record a.h5 --workers 1", "b.h5 --axes slot,bs,user,antenna"
    with tempfile.TemporaryDirectory() as folder:
        peaks = {
            "record, more drops": peak_mb(
                folder, "ddcbf_simulator", f"{record} --drops {4 * times}"
            ),
            "record, more slots": peak_mb(
                folder, "ddcbf_simulator", f"{record} --drops 1 --slots {200 * times}"
            ),
        }
        with Dataset(Path(folder, "a.h5")) as dataset, h5py.File(Path(folder, "h.h5"), "w") as file:
            file["H"] = h = dataset[0].channels()[:, 0]
        np.save(Path(folder, "h.npy"), np.asfortranarray(h))  # slots vary fastest: the hard case
        return peaks | {
            "import HDF5": peak_mb(folder, "ddcbf_datasets", f"import h.h5 {imported}"),
            "import .npy": peak_mb(folder, "ddcbf_datasets", f"import h.npy {imported}"),
            "fit": peak_mb(folder, "ddcbf_trainer", "fit a.h5 --steps 30"),
        }


def stack_mb(files: int, axis: str) -> float:
    """Each file has 5 MB."""
    shape = {"slot": (512, 4, 20, 16), "user": (512, 20, 4, 16)}[axis]
    axes = {"slot": "subband,bs,user,antenna", "user": "slot,subband,bs,antenna"}[axis]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "parts").mkdir()
        for number in range(files):
            np.save(Path(folder, "parts", f"{number}.npy"), np.full(shape, 1e-6j, "F"))
        return peak_mb(folder, "ddcbf_datasets", f"import parts a.h5 --stack {axis} --axes {axes}")


if __name__ == "__main__":
    stacks = [
        [f"--stack {a}", *(f"{stack_mb(n, a):.0f}" for n in (40, 400))] for a in ("slot", "user")
    ]
    common.show(["peak, MB", "200 MB of data", "2 GB"], *stacks)
    small, large = peaks_mb(1), peaks_mb(10)
    common.show(
        ["peak, MB", "20 MB of data", "200 MB", "ratio"],
        *(
            [name, f"{mb:.0f}", f"{large[name]:.0f}", f"{large[name] / mb:.2f}"]
            for name, mb in small.items()
        ),
    )
