"""Run the benchmarks, and write their tables into the manual."""

import argparse
import importlib
import os
import platform
import re
import warnings
from importlib.metadata import version
from pathlib import Path

import bayesclust as bc
from validation.page import fill

GROUPS = [
    "against_r",
    "follow_up",
    "joint",
    "tasks",
    "growth",
    "registries",
    "hierarchy",
    "families",
    "courses",
    "sampling",
    "large_posterior",
]


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pymc", "nutpie", "jax"))
    return (
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, {platform.system()}; Python"
        f" {platform.python_version()}, {libraries}. The load average was {os.getloadavg()[1]:.1f}; above 1, other work"
        " shared the machine."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    warnings.simplefilter("ignore", bc.FitWarning)
    for group in parser.parse_args().groups or GROUPS:
        fill("benchmarks.md", importlib.import_module(f"benchmarks.{group}").tables() | {"machine": _machine()})
