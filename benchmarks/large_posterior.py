"""A posterior of 10,000 simulated pairs, and how the cost of a gradient grows with the rows."""

from typing import Any

import pandas as pd

from benchmarks.common import in_fresh_process

MODEL = """
import json, time
import bayesclust as bc

def model(n):
    rows = bc.simulate.mixed_odds(n, setting="constant", seed=1).data
    return bc.RobustOdds("Surv(time, status) ~ z", rows, cluster="id")
"""
POSTERIOR = """
from benchmarks.growth import peak_gb

started = time.perf_counter()
posterior = model(10_000).sample(seed=1, progress=False)
print(json.dumps([time.perf_counter() - started, peak_gb(), posterior.converged]))
"""
GRADIENTS = """
from bayesclust.bayes.sampler.sampling import Target
from benchmarks.common import median_seconds

def seconds(built):
    approximation = Target(built._counterpart(built._assumptions("normal", None, {})), None, "jax").approximation()
    start = approximation.draw_start(0)
    return median_seconds(lambda: approximation.standard_density(start), repeats=101)

print(json.dumps([seconds(model(n)) for n in (1000, 10_000)]))
"""


def tables() -> dict[str, Any]:
    """Return the table."""
    seconds, gb, passed = in_fresh_process(MODEL + POSTERIOR)
    small, large = in_fresh_process(MODEL + GRADIENTS)
    rows = [
        (
            "RobustOdds on 10,000 pairs",
            f"{seconds:.0f} s, {gb:.2f} GB, {'passed' if passed else 'failed'}",
        ),
        (
            "A gradient at 1,000 pairs, and at 10,000",
            f"{1000 * small:.2f} ms, {1000 * large:.2f} ms",
        ),
    ]
    return {"large posterior": pd.DataFrame(rows, columns=["task", "result"])}
