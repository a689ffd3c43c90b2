"""Saved results of format 2 that have no counterpart in format 1: families, states and pooled frames.

The files, and the answers beside them, are a promise: never write them again. Their data are simulated, and are stored.
"""

from pathlib import Path

import pandas as pd

import bayesclust as bc

HERE = Path(__file__).parent
STATES = {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}}
SURVIVAL = "Surv(start, stop, status) ~ trt"


def data(name):
    return pd.read_csv(HERE / f"simulated-{name}.csv")


def families():
    rows = data("families")
    options = {
        "pedigree": bc.Pedigree(rows, family="family"),
        "membership": bc.Genotype("carrier"),
        "proband": "proband",
    }
    return bc.MixtureTransformation("Surv(age, status) ~ male + (1 | family)", rows, **options)


def states():
    return bc.MixtureTransformation(SURVIVAL, data("states"), subject="id", clock="state", **STATES)


def joint_states():
    formulas = ("y ~ year + (1 | id)", data("visits"), SURVIVAL, data("states"))
    return bc.JointModel(*formulas, visit_time="year", family="normal", **STATES)


def pooled():
    rows = data("families")
    return bc.MixtureTransformation("Surv(age, status) ~ male", rows.assign(male=rows["male"].mask(rows.index < 20)))


def completed():
    return [
        data("families").assign(male=lambda rows, fill=fill: rows["male"].mask(rows.index < 20, fill))
        for fill in (0, 1)
    ]


MODELS = {model.__name__: model for model in (families, states, joint_states, pooled)}


def answers(result):
    predicted = result.predict({"male": 0, "trt": 0}, times=[2 if "trt" in set(result.summary()["term"]) else 60])
    return pd.concat([result.summary(), predicted])[["estimate", "se", "lower", "upper"]]


if __name__ == "__main__":
    for name, model in MODELS.items():
        if not (HERE / f"{name}.nc").exists():
            result = bc.pool(model(), completed()) if name == "pooled" else model().fit()
            result.save(HERE / f"{name}.nc")
            answers(result).to_csv(HERE / f"{name}.csv", index=False)
