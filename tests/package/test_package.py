import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayesclust as bc


def test_fitting_imports_no_heavy_library():
    script = """
import sys, examples
for name in examples.NAMES:
    repr(examples.Example(name).model().fit())
print(sorted({"pymc", "pytensor", "arviz", "matplotlib", "numba", "jax", "openpyxl"} & set(sys.modules)))
"""
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "[]"


@pytest.mark.parametrize(
    ("simulator", "censored"),
    [
        (bc.simulate.robust_odds, 0.4),
        (bc.simulate.mixed_odds, 0.45),
        (bc.simulate.mixture, 0.25),
        (bc.simulate.joint, 0.29),
    ],
)
def test_simulators_are_seeded_and_censor_as_stated(simulator, censored):
    first, again, other = (simulator(5000, seed=seed).data for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert abs(1 - first["status"].mean() - censored) < 0.02 and np.isfinite(first["time"]).all()
