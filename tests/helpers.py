import json
from pathlib import Path

import numpy as np

import bayesclust as bc
from frequentist.survival.accuracy import Scorer

REFERENCE = Path(__file__).parent / "reference"


def case(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def cases(pattern):
    return sorted(path.stem for path in REFERENCE.glob(f"{pattern}.json"))


def data_of(reference):
    return getattr(bc.datasets, Path(reference["data"]).stem)()


def close(found, expected, *, rel=0.0, abs=0.0):
    expected = list(expected.values()) if isinstance(expected, dict) else expected
    np.testing.assert_allclose(
        np.asarray(found, dtype=float), np.asarray(expected, dtype=float), rtol=rel, atol=abs, equal_nan=False
    )


def same_numbers(first, second, tolerance=1e-6):
    columns = ["estimate", "se", "lower", "upper"]
    assert len(first) > 0 and np.isfinite(first["estimate"]).all()
    np.testing.assert_allclose(
        first[columns].to_numpy(float), second[columns].to_numpy(float), rtol=tolerance, atol=tolerance
    )


def auc_and_brier(outcome, risk, end):
    return Scorer(outcome, risk, end)()


def gradient(function, x, step=1e-5):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


def hessian(function, x, step=1e-4):
    return gradient(lambda at: gradient(function, at, step), x, step)


def with_short_illnesses(rows):
    """Return rows of illness and death in which nobody is followed for more than a year of illness."""
    is_cut = (rows["start"] > 0) & (rows["stop"] - rows["start"] > 1)
    return rows.assign(stop=rows["stop"].mask(is_cut, rows["start"] + 1), status=rows["status"].mask(is_cut, 0))
