"""Compiles the numba kernels while the wheel is built, so that the first run starts at once.

numba uses its cache only for the same source, Python, numba and processor. Anywhere else, and
if this step fails, the kernels are compiled on first use instead.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = Path(tempfile.mkdtemp())
        if version == "editable":
            return
        source, copy = Path(self.root, "craft_stream"), self._scratch / "craft_stream"
        shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
        environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
        warm = [sys.executable, "-m", "craft_stream.cli.warm"]
        if subprocess.run(warm, cwd=self._scratch, env=environment, check=False).returncode:
            self.app.display_warning("The kernels will be compiled on first use.")
        for cached in copy.rglob("*.nb[ci]"):
            build_data["force_include"][str(cached)] = cached.relative_to(self._scratch).as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)
