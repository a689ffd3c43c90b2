"""Timing, in this process or a fresh one."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def median_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the median wall time of `work`."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def in_fresh_process(code: str, **environment: str) -> Any:
    """Run Python code whose last printed line is JSON, and return that."""
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def verdict(target: str, met: bool) -> str:
    """Return a target, marked if it was missed."""
    return f"{target}: {'met' if met else '**missed**'}"


def converged(fit: Any) -> Any:
    """Return a fit, unless it failed and so has no time worth reporting."""
    if not fit.converged:
        raise RuntimeError(f"A benchmark's fit did not converge: {fit.warnings}")
    return fit
