"""The posteriors of the designs in `hierarchy`, each from two chains of 400 draws."""

from functools import partial

import pandas as pd

from validation.common import Runner
from validation.hierarchy import CELLS, estimates, rows_of, with_centres

SHARE = 0.25


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    rows = []
    for name, cell in CELLS.items():
        if cell.is_sampled:
            methods = {"posterior": partial(estimates, cell, True)}
            rows += rows_of(name, run(f"hierarchy posterior {name}", partial(with_centres, cell), methods, SHARE))
    return {"posteriors": pd.DataFrame(rows)}
