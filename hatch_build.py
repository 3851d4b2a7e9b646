"""Compiles the agent's kernel with Zig's C compiler, which pip fetches like any build tool."""

import platform
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        package = Path(self.root, "agent", "ddcbf_agent")
        library = package / "libkernel.so"
        command = [sys.executable, "-m", "ziglang", "cc", "-O2", "-shared", "-fPIC", "-s"]
        # The wheel must run on any processor of its platform; the kernel picks AVX2 by itself.
        command += [
            "-mcpu=baseline",
            "-fno-math-errno",
            "-ffp-contract=fast",
            "-fvisibility=hidden",
        ]
        subprocess.run([*command, "-o", library, *sorted(package.rglob("*.c")), "-lm"], check=True)
        tag = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"] = False
        build_data["tag"] = "py3-none-" + tag.replace("universal2", platform.machine())
        build_data["artifacts"].append(library.relative_to(self.root).as_posix())
