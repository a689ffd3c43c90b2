"""The posteriors of some designs in `families`, each from two chains of 400 draws."""

from functools import partial

import pandas as pd

from validation.common import Runner
from validation.families import FOUND, OTHERS, estimates, labelled, of_labelled, rows_of

SHARE = 0.15


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    study = run("families posterior labelled", labelled, {"posterior": partial(of_labelled, True)}, SHARE)
    rows = rows_of("1,000 people, some labelled", study)
    for name, cell in (FOUND | OTHERS).items():
        if cell.posterior_share:
            methods = {"posterior": partial(estimates, cell.corrected, True)}
            rows += rows_of(name, run(f"families posterior {name}", cell.simulate, methods, cell.posterior_share))
    return {"posteriors": pd.DataFrame(rows)}
