"""The kernels on each processor's variant and under sanitizers, and what the loader refuses."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from compilers import SOURCES, build
from helpers import ROOT

from ddcbf_agent.native.library import VARIANTS, Structure

KERNEL_TESTS = ["beams/test_steering.py", "precoders/test_kernels.py", "csi/test_model.py"]


def run_kernel_tests(**environment):
    command = [sys.executable, "-m", "pytest", "-xqs", "-k", "not tshark and not large"]
    command += [
        ROOT / "tests" / "agent" / name for name in [*KERNEL_TESTS, "beams/test_packing.py"]
    ]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


@pytest.mark.parametrize("variant", VARIANTS[1:])
def test_the_library_for_an_older_processor(variant):
    run_kernel_tests(DDCBF_KERNELS=variant)


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
@pytest.mark.parametrize("lanes", [8, 16])  # the compiler emulates both, on any processor
def test_a_library_with_sanitizers_and_every_element_checked(tmp_path, lanes):
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-DCHECK_ELEMENTS"]
    checks.append(f"-DLANES={lanes}")
    library = build(["g++"], tmp_path / "checked.so", "-shared", "-fPIC", *checks, *SOURCES)
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    run_kernel_tests(
        DDCBF_KERNELS=str(library), LD_PRELOAD=" ".join(runtimes), ASAN_OPTIONS="detect_leaks=0"
    )


def script(text, **environment):
    command = [sys.executable, "-c", f"from ddcbf_agent.native.library import *; {text}"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_a_missing_variant_falls_back_to_the_portable_one():
    assert script("print(VARIANTS)", DDCBF_KERNELS="sve").stdout == "['portable']\n"


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_the_variants_are_those_that_linux_says_the_processor_has():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": {"avx512vl", "avx512dq", "avx512bw"}, "avx2": {"avx2", "fma"}}
    runnable = [variant for variant, needed in needs.items() if needed <= flags]
    assert script("print(*VARIANTS)", DDCBF_KERNELS="").stdout.split() == [*runnable, "portable"]


def test_no_type_is_left_to_be_parsed_while_the_radio_waits():
    steps = [
        "import pycparser; pycparser.CParser.parse = None",
        "from ddcbf_agent import Station; station = Station(0)",
        "station.sound(0, 1e-6 * np.random.default_rng(0).random((2, 2, 8, 3)), [4, 5])",
        "print(station.decide(1, serve=[4, 5], w_bits=9)[0].w.any())",
    ]
    assert script("; ".join(steps)).stdout == "True\n"


def test_an_array_that_is_too_short_stops_a_kernel_before_it_is_read():
    work = "Structure('Allocation', own=1, ports=1, subbands=9, gain=np.zeros(8, 'f'))"
    assert script(f"kernels.allocate((work := {work}).pointer)").returncode == -signal.SIGABRT


def test_an_array_of_the_wrong_kind_is_refused():
    with pytest.raises(TypeError):
        Structure("Coupling", gain=np.zeros(4))
    with pytest.raises(ValueError, match="contiguous"):
        Structure("Coupling", gain=np.zeros(4, np.float32)[::2])
