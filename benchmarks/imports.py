"""How long a fresh interpreter takes to import the package."""

import subprocess
import sys

_PROBE = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"


def _seconds(module: str) -> float:
    command = [sys.executable, "-c", _PROBE.format(module)]
    return min(float(subprocess.check_output(command)) for _ in range(3))


def record() -> list[dict]:
    return [
        {"name": f"import {module}", "value": _seconds(module), "unit": "s"}
        for module in ("bioreactor_mpc", "bioreactor_mpc.controllers")
    ]
