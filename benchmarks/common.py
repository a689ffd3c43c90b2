"""Timing, in this process or a fresh one."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

R_PREFIX = Path(os.environ.get("R_PREFIX", ".venv-r")).resolve()
RSCRIPT = R_PREFIX / "bin" / "Rscript"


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


def run_rscript(*arguments: str | Path) -> str:
    """Return what one of R's scripts prints. Its threads would fight for two cores, so BLAS and OpenMP get one."""
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    done = subprocess.run(
        [RSCRIPT, *arguments], env=os.environ | one_thread, stdout=subprocess.PIPE, text=True, check=True
    )
    return done.stdout.strip()


def in_process_with_caches(code: str, folder: str) -> Any:
    """Do as `in_fresh_process`, keeping whatever is compiled in this `folder`."""
    return in_fresh_process(code, PYTENSOR_FLAGS=f"base_compiledir={folder}", NUMBA_CACHE_DIR=folder)


def in_process_without_caches(code: str) -> Any:
    """Do as `in_fresh_process`, with nothing compiled before."""
    with tempfile.TemporaryDirectory() as folder:
        return in_process_with_caches(code, folder)


def converged(fit: Any) -> Any:
    """Return a fit, unless it failed and so has no time worth reporting."""
    if not fit.converged:
        raise RuntimeError(f"A benchmark's fit did not converge: {fit.warnings}")
    return fit
