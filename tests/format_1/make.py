"""Saved results of format 1, the simulated rows they came from, and the answers they gave.

The files are a promise: never write them again. A later format gets a folder of its own, made by a copy of this script.
"""

from pathlib import Path

import pandas as pd
from examples import NAMES, Example, table, visits

HERE = Path(__file__).parent


def _rows(name):
    # Python's own parser gives the same bits under every pandas, which the fingerprint needs.
    text = pd.read_csv(HERE / f"{name}-rows.csv", dtype=str)
    return text.assign(**{column: text[column].map(float) for column in text if column not in ("g", "subgroup")})


def stored_model(example):
    return example.model(_rows(example.name), "s(x, knots=1) + g", seen=_rows("visits"))


def answers(example, result):
    options = {"visits": _rows("visits")} if example.name == "joint" else {}
    parts = [
        result.summary(),
        result.curve("x", at=[0.2, 0.7]),
        example.ask(result, _rows(example.name).head(3), **options),
    ]
    return pd.concat([part[["estimate", "se", "lower", "upper"]] for part in parts])


if __name__ == "__main__":
    visits().round(4).to_csv(HERE / "visits-rows.csv", index=False, mode="x")
    for example in map(Example, NAMES):
        table(example.name).round(6).to_csv(HERE / f"{example.name}-rows.csv", index=False, mode="x")
        model = stored_model(example)
        effects = "dp" if example.name in ("robust", "joint") else "normal"
        for kind, result in (
            ("fit", model.fit()),
            ("posterior", model.sample(random_effects=effects, draws=8, chains=2, seed=1)),
        ):
            result.save(HERE / f"{example.name}-{kind}.nc")
            answers(example, result).to_csv(HERE / f"{example.name}-{kind}.csv", index=False, mode="x")
