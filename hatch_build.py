"""Has Numba compile the solver's loops while the package is built, so that no user waits for that."""

import subprocess
import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Templates(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if subprocess.run([sys.executable, "-m", "odesweep.kernels.jit.templates"], cwd=self.root).returncode:
            self.app.display_warning("The solver's loops were not compiled. Each will be when it is first used.")
