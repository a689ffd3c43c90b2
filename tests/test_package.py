import ast
import doctest
import importlib
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayesclust as bc
import frequentist


def imported_by(package):
    for path in Path(package.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]:
                    yield path, name.split(".")[0]


def test_imports_run_one_way():
    assert {name for _, name in imported_by(frequentist)} - sys.stdlib_module_names == {"frequentist", "numpy", "scipy"}
    samplers = {"pymc", "pytensor", "arviz", "nutpie"}
    assert {path.parent.name for path, name in imported_by(bc) if name in samplers} <= {"bayes", "models"}


def test_fitting_imports_no_heavy_library():
    script = """
import sys, examples

pytestmark = pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
for name in examples.NAMES:
    repr(examples.Example(name).model().fit())
print(sorted({"pymc", "pytensor", "arviz", "matplotlib", "numba"} & set(sys.modules)))
"""
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "[]"


def test_public_names_have_docstrings_whose_examples_hold():
    attempted = 0
    for module in (bc, bc.datasets, bc.errors, bc.simulate):
        assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)
    for found in pkgutil.walk_packages(bc.__path__, "bayesclust."):
        if not found.name.startswith(("bayesclust.bayes", "bayesclust.plots")):
            outcome = doctest.testmod(importlib.import_module(found.name))
            assert outcome.failed == 0
            attempted += outcome.attempted
    assert attempted > 0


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
