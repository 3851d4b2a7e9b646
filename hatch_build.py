"""Compiles the agent's kernels with Zig's C compiler, which pip fetches like any build tool."""

import platform
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FLAGS = ["-fno-math-errno", "-fcx-limited-range", "-ffp-contract=fast", "-fvisibility=hidden"]


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        package = Path(self.root, "agent", "ddcbf_agent")
        command = [sys.executable, "-m", "ziglang", "cc", "-O2", "-shared", "-fPIC", "-s", *FLAGS]
        # The wheel must run on any processor of its platform; the agent picks a library at start.
        variants = {"portable": "baseline"}
        if platform.machine().lower() in ("x86_64", "amd64"):
            variants["avx2"] = "baseline+avx2+fma"
            variants["avx512"] = "x86_64_v4-prefer_256_bit"
        for variant, cpu in variants.items():
            library = package / f"libkernel_{variant}.so"
            sources = sorted(package.rglob("*.c"))
            subprocess.run([*command, f"-mcpu={cpu}", "-o", library, *sources, "-lm"], check=True)
            build_data["artifacts"].append(library.relative_to(self.root).as_posix())
        tag = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"] = False
        build_data["tag"] = "py3-none-" + tag.replace("universal2", platform.machine())
