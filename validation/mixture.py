"""The mixture transformation paper's Tables 1 and 3."""

from functools import partial
from typing import Any

import pandas as pd

import bayesclust as bc
from validation.common import Runner, against, published

MODELS = {
    1: ("x1 + x2", "~ 0", {"first": "extreme-value", "second": "logistic"}),
    2: ("1", "~ x1 + x2", {"first": "normal", "second": bc.errors.StudentT(5)}),
    3: ("x1 + x2", "~ z", {"first": "normal", "second": bc.errors.Normal(scale=2)}),
    "1.2": ("1", "~ 0 + x1 + x2", {"first": "extreme-value", "second": "logistic"}),
}


def model(form: Any, data: pd.DataFrame, **options: Any) -> Any:
    """Return the model that fits one of the three forms of design."""
    terms, varying, errors = MODELS[form]
    membership = {"first": "p_first", "second": "p_second"}
    return bc.MixtureTransformation(
        f"Surv(time, status) ~ {terms}", data, membership=membership, varying=varying, errors=errors, **options
    )


def _simulate(seed: int, design: int, by_subgroup: bool, n: int) -> Any:
    simulated = bc.simulate.mixture(n, design=design, seed=seed)
    if not by_subgroup:
        return simulated
    return bc.simulate.Simulated(
        simulated.data, pd.concat([simulated.truth.assign(subgroup=name) for name in ("first", "second")])
    )


def _fit(form: Any, simulated: Any) -> Any:
    return model(form, simulated.data).fit()


def tables(run: Runner) -> dict[str, Any]:
    """Return both tables as one."""
    rows = []
    for name, theirs in published("mixture").groupby("simulation", sort=False):
        design = int(name[0])
        form = name if name == "1.2" else (design - 1) % 3 + 1
        table = run(
            f"mixture {name}",
            partial(_simulate, design=design, by_subgroup=name == "1.2", n=300),
            {"newton": partial(_fit, form)},
        ).table
        for row in theirs.fillna("").itertuples():
            ours = table[
                (table["term"] == row.term)
                & (table.get("subgroup", pd.Series("", table.index)).fillna("") == row.subgroup)
            ].iloc[0]
            figures = {
                "bias": row.mean - row.truth,
                "empirical_variance": row.sd**2,
                "estimated_variance": row.mean_se**2,
                "coverage": row.coverage,
            }
            rows.append(
                {
                    "simulation": name,
                    "term": f"{row.term} {row.subgroup}".strip(),
                    # The paper gives the mean error, and not the mean of its square.
                    **against({**ours, "estimated_variance": ours["mean_se"] ** 2}, figures),
                    "failed": ours["failures"],
                }
            )
    return {"mixture": pd.DataFrame(rows)}
