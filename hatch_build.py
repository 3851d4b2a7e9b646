"""Compiles the agent's kernels with Zig's C compiler, which pip fetches like any build tool.

DDCBF_TARGET names one of `TARGETS`, to build a wheel for another system. DDCBF_KERNELS limits the
variants, as it does when the agent starts.
"""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The kernels are C++ for its templates and operators alone, so they need only the C library.
FLAGS = ["-std=c++17", "-nostdinc++", "-fno-exceptions", "-fno-rtti", "-Wno-psabi"]
FLAGS += ["-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden"]
# A wheel must run on any processor of its platform, so the agent picks a library at start.
# ARM's baseline has NEON.
CPUS = {
    "portable": ["-mcpu=baseline"],
    "avx2": ["-mcpu=baseline+avx2+fma"],
    "avx512": ["-mcpu=baseline+avx512vl+avx512dq+avx512bw", "-DLANES=16"],
}


class Target(NamedTuple):
    triple: str
    tag: str
    suffix: str

    @property
    def variants(self) -> list[str]:
        return list(CPUS) if self.triple.startswith("x86_64") else ["portable"]


TARGETS = {
    "linux-x86_64": Target("x86_64-linux-gnu.2.17", "manylinux2014_x86_64", ".so"),
    "linux-arm64": Target("aarch64-linux-gnu.2.17", "manylinux2014_aarch64", ".so"),
    "macos-x86_64": Target("x86_64-macos.13.0", "macosx_13_0_x86_64", ".dylib"),
    "macos-arm64": Target("aarch64-macos.13.0", "macosx_13_0_arm64", ".dylib"),
    "windows-x86_64": Target("x86_64-windows-gnu", "win_amd64", ".dll"),
    "windows-arm64": Target("aarch64-windows-gnu", "win_arm64", ".dll"),
}


def chosen_target() -> Target:
    if name := os.environ.get("DDCBF_TARGET"):
        if name not in TARGETS:
            sys.exit(f"error: DDCBF_TARGET is {name!r}; use one of {', '.join(TARGETS)}")
        return TARGETS[name]
    machine, own = platform.machine().lower(), sysconfig.get_platform()
    if sys.platform == "darwin":
        return TARGETS[f"macos-{machine}"]
    if sys.platform == "win32":
        return TARGETS["windows-arm64" if "arm" in own else "windows-x86_64"]
    # The machine's own C library, whichever that is.
    return Target(
        "x86_64-native" if machine == "x86_64" else "native",
        own.replace("-", "_").replace(".", "_"),
        ".so",
    )


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        package, target = Path(self.root, "agent", "ddcbf_agent"), chosen_target()
        command = [sys.executable, "-m", "ziglang", "cc", "-O2", "-shared", "-fPIC", "-s", *FLAGS]
        command += ["-target", target.triple] * ("native" not in target.triple)
        self._folder = Path(tempfile.mkdtemp())

        def compile_for(variant: str) -> Path:
            library = self._folder / f"libkernel_{variant}{target.suffix}"
            rest = [*CPUS[variant], "-o", library, *sorted(package.rglob("*.cc")), "-lm"]
            subprocess.run([*command, *rest], check=True)
            return library

        variants = os.environ.get("DDCBF_KERNELS", "").split() or target.variants
        with ThreadPoolExecutor() as pool:
            libraries = list(pool.map(compile_for, variants))
        for library in libraries:
            if version == "editable":
                # A running agent may have it mapped.
                (package / library.name).unlink(missing_ok=True)
                shutil.copy(library, package)
            else:
                build_data["force_include"][str(library)] = f"ddcbf_agent/{library.name}"
        if version != "editable":  # `ddcbf-agent files` hands these out
            for name in ("clients", "ddcbf-agent@.service"):
                build_data["force_include"][f"tools/{name}"] = f"ddcbf_agent/tools/{name}"
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{target.tag}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._folder)
