"""The limits hold as the manual states them, before memory is spent."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from examples import table

import bayesclust as bc
from bayesclust.data.limits import LIMITS


def test_the_manual_lists_every_limit():
    section = (Path(__file__).parents[2] / "docs" / "data.md").read_text().partition("## Limits")[2]
    listed = [int(number.replace(",", "")) for number in re.findall(r"\| ([\d,]+) \|", section)]
    assert sorted(listed) == sorted(LIMITS.values())


def test_a_prediction_past_the_limit_is_refused_before_memory_is_spent(example, plain_fit):
    rows = table(example.name).iloc[np.zeros(50_001, int)]
    ask = plain_fit.predict
    options = {"times": np.linspace(0.6, 1.0, 1000)}
    if example.name == "robust":
        ask = plain_fit.odds_ratio
        options["reference"] = {"g": "a"}
    tracemalloc.start()
    try:
        with pytest.raises(bc.DataError, match="limit on values in a prediction is 50,000,000"):
            ask(rows, **options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # One number for each value would be 400 MB.
    assert peak < 100e6
