"""Builds the agent's C for tests."""

import subprocess
import sys

from helpers import ROOT

PACKAGE = ROOT / "agent" / "ddcbf_agent"
SOURCES = sorted(PACKAGE.rglob("*.c"))
ZIG = [sys.executable, "-m", "ziglang", "cc"]


def build(compiler, out, *arguments):
    command = [*compiler, "-fcx-limited-range", f"-I{PACKAGE}", "-o", out, *arguments, "-lm"]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return out
