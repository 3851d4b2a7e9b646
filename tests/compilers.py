"""Builds the agent's kernels for tests."""

import subprocess
import sys

from hatch_build import FLAGS
from helpers import ROOT

PACKAGE = ROOT / "agent" / "ddcbf_agent"
SOURCES = sorted(PACKAGE.rglob("*.cc"))
ZIG = [sys.executable, "-m", "ziglang", "cc"]


def build(compiler, out, *arguments):
    command = [*compiler, *FLAGS, f"-I{PACKAGE}", "-o", out, *arguments, "-lm"]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return out
