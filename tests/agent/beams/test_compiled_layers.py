"""layers.c beside layers.py, and all kernels on each processor's variant and under sanitizers."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from compilers import SOURCES, build
from ddcbf_agent.beams.native import VARIANTS
from helpers import ROOT, gaussian
from numpy.testing import assert_allclose

from ddcbf_agent.beams import compiled_layers, layers
from ddcbf_agent.protocol.rate_models import NR_256QAM, SHANNON

SIZES = [(1, 1, 1, 1), (3, 4, 1, 7), (5, 3, 2, 13), (2, 7, 3, 5), (4, 9, 2, 64), (2, 2, 4, 33)]


def positive(seed, *shape):
    root = gaussian(seed, *shape, shape[-1])
    return root @ root.conj().mT / shape[-1]


def problem(subbands, users, ports, antennas, by_antenna=False):
    h = 3 * gaussian(0, subbands, users, ports, antennas).astype("F")
    price, error = 0.2 * positive(1, users, ports), positive(2, users, antennas).astype("F")
    power = np.random.default_rng(0).uniform(0.5, 2, (subbands, antennas if by_antenna else 1))
    own = list(range(users))[::-2]
    rest = np.eye(ports) + positive(3, len(own), ports)
    return h, error, layers.Prices(price, layers.trace(price), power), own, rest


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("mode", ["exact", "double", "single", "by antenna"])
def test_candidates(size, mode):
    h, error, *rest = problem(*size, mode == "by antenna")
    error = None if mode == "exact" else error
    ours = compiled_layers.candidates(h, error, *rest, np.full(size[1], 1e-3) * (mode == "single"))
    wanted = layers.candidates(h.astype("D"), error if error is None else error.astype("D"), *rest)
    for name in ("sinr", "length", "leakage", "diffuse"):
        assert_allclose(
            getattr(ours, name), getattr(wanted, name), rtol=0.03, atol=2e-3, err_msg=name
        )
    assert_allclose(abs(np.vecdot(ours.directions, wanted.directions)), 1, atol=2e-3)
    assert_allclose(abs(ours.arrival), abs(wanted.arrival), atol=0.01 * abs(wanted.arrival).max())


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("model", "floor"), [(SHANNON, 0), (NR_256QAM, 0), (NR_256QAM, 0.01)])
def test_water_filling_and_sending(size, model, floor):
    offer = compiled_layers.candidates(*problem(*size))
    priority = np.random.default_rng(1).uniform(-0.2, 1, offer.sinr.shape[1:]).clip(0)
    ours, wanted = (
        each.water_fill(offer, priority, model, floor) for each in (compiled_layers, layers)
    )
    for name, values in vars(wanted).items():
        assert_allclose(getattr(ours, name), values, rtol=1e-6, atol=1e-12, err_msg=name)
    picked = np.arange(priority.size)[::-2]
    sending = offer, picked, np.random.default_rng(2).random((size[0], len(picked)))
    assert_allclose(compiled_layers.sent(*sending), layers.sent(*sending), atol=1e-6)


def run_kernel_tests(**environment):
    files = ["beams/test_compiled_layers.py", "beams/test_kernel.py", "tracking/test_tracker.py"]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-xqs",
        "-k",
        "not library and not materially and not size3",
    ]
    command += [ROOT / "tests" / "agent" / name for name in files]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


@pytest.mark.parametrize("variant", VARIANTS[1:])
def test_the_library_for_an_older_processor(variant):
    run_kernel_tests(DDCBF_KERNELS=variant)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_a_library_with_sanitizers(tmp_path):
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wno-psabi"]
    library = build(["gcc"], tmp_path / "checked.so", "-shared", "-fPIC", *checks, *SOURCES)
    runtimes = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    run_kernel_tests(
        DDCBF_KERNELS=str(library), LD_PRELOAD=" ".join(runtimes), ASAN_OPTIONS="detect_leaks=0"
    )
