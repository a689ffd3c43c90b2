"""Columns as files and databases really give them: the clean result, or a message that names the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from examples import expects_known_biases, table, visits
from helpers import same_numbers

import bayesclust as bc

LONG = 10**17
ID_TYPES = {
    "int64": lambda ids: ids.astype("int64") + LONG,
    "nullable": lambda ids: (ids.astype("int64") + LONG).astype("Int64"),
    "objects": lambda ids: pd.Series([LONG + int(each) for each in ids], ids.index, dtype=object),
    "decimals": lambda ids: pd.Series([Decimal(LONG + int(each)) for each in ids], ids.index, dtype=object),
    "beyond int64": lambda ids: pd.Series([10**22 + int(each) for each in ids], ids.index, dtype=object),
    "categorical": lambda ids: (ids.astype("int64") + LONG).astype("category"),
}


def clustered(name, rows, seen):
    """Return each model with the rows in clusters, which the mixture's example does not have."""
    formula = "Surv(time, status) ~ x"
    if name == "joint":
        return bc.JointModel("y ~ year + (1 | id)", seen, formula, rows, visit_time="year")
    if name == "mixture":
        return bc.MixtureTransformation(formula, rows, cluster="id")
    return (bc.RobustOdds if name == "robust" else bc.MixedOdds)(formula, rows, cluster="id", times=[0.8])


def with_ids(frame, convert):
    return frame.assign(id=convert(frame["id"]))


@expects_known_biases
@pytest.mark.parametrize("kind", ID_TYPES)
def test_long_ids_stay_apart(example, kind):
    rows = table(example.name)
    long = clustered(example.name, with_ids(rows, ID_TYPES[kind]), with_ids(visits(), ID_TYPES[kind]))
    same_numbers(long.fit().summary(), clustered(example.name, rows, visits()).fit().summary(), 1e-4)


def test_ids_that_floats_have_already_merged_are_refused(example):
    def as_floats(ids):
        return (ids + LONG).astype(float)

    with pytest.raises(bc.DataError, match="stored as floats"):
        clustered(example.name, with_ids(table(example.name), as_floats), with_ids(visits(), as_floats))


def test_long_ids_in_polars_survive_a_missing_one():
    eyes = bc.datasets.retinopathy()
    columns = {name: eyes[name].tolist() for name in ("time", "status", "trt")}
    long = pl.DataFrame(columns | {"id": [None, *(LONG + int(each) for each in eyes["id"][1:])]})
    with pytest.warns(bc.DataWarning, match="Dropped 1 of 394"):
        fit = bc.RobustOdds("Surv(time, status) ~ trt", long, cluster="id", times=[12]).fit()
    same_numbers(
        fit.summary(), bc.RobustOdds("Surv(time, status) ~ trt", eyes[1:], cluster="id", times=[12]).fit().summary()
    )


def tenths():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, 300)
    time = np.ceil(rng.exponential(30, 300) * np.exp(-0.7 * z)) / 10
    return pd.DataFrame({"id": np.arange(300) // 3, "z": z, "time": time, "status": 1})


@pytest.mark.parametrize("time", [0.3, 0.1 * 3, np.float32(0.3), 1.1, 2.3])
def test_single_precision_times_give_the_double_precision_answer(time):
    double = tenths()
    single = double.astype({"time": "float32"})
    risk = bc.pseudo_values(single["time"], single["status"], [time]).mean()
    assert risk == pytest.approx((double["time"] <= time + 1e-6).mean())
    for model in (bc.RobustOdds, bc.MixedOdds):
        fits = [model("Surv(time, status) ~ z", rows, cluster="id", times=[time]) for rows in (single, double)]
        np.testing.assert_array_equal(*(each._encoding.outcome.event_by(each._encoding.data.times[0]) for each in fits))
    fits = [bc.MixtureTransformation("Surv(time, status) ~ 1", rows).fit() for rows in (single, double)]
    same_numbers(*(fit.predict({}, times=[time]) for fit in fits), 1e-9)


def test_bytes_are_read_as_the_text_that_they_spell():
    rows = bc.datasets.veteran()
    rows["arm"] = rows["trt"].map({0: b"no", 1: "s\N{LATIN SMALL LETTER I WITH ACUTE}".encode()})
    rows["died"] = rows["status"].map({0: b"0", 1: b"1"})
    summary = bc.MixtureTransformation("Surv(time, died) ~ arm", rows).fit().summary()
    assert summary["term"].tolist() == ["arm[T.s\N{LATIN SMALL LETTER I WITH ACUTE}]"]
    same_numbers(summary, bc.MixtureTransformation("Surv(time, status) ~ trt", rows).fit().summary())


def test_bytes_of_an_unknown_encoding_are_refused():
    rows = bc.datasets.veteran()
    with pytest.raises(bc.DataError, match="decode"):
        bc.MixtureTransformation("Surv(time, status) ~ arm", rows.assign(arm=rows["trt"].map({0: b"no", 1: b"s\xed"})))


@pytest.mark.parametrize("labelled", [[], [0, 5]])
def test_numbers_with_a_few_value_labels_are_not_silently_a_factor(labelled):
    """pandas reads an SPSS or Stata column with any value label as a categorical, of numbers and labels together."""
    rows = bc.datasets.veteran()
    age = rows["age"].astype(float).astype(object)
    age.iloc[labelled] = "unknown"
    with pytest.raises(bc.DataError, match="label"):
        bc.MixtureTransformation("Surv(time, status) ~ age", rows.assign(age=age.astype("category")))


def cox_summary(terms, rows):
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows).fit().summary()


@pytest.mark.parametrize("terms", ["grade", "I(grade > 'low')"])
@pytest.mark.parametrize("load", [lambda arrow: arrow, lambda arrow: arrow.to_pandas(types_mapper=pd.ArrowDtype)])
def test_an_ordered_arrow_dictionary_keeps_its_order(terms, load):
    order = ["low", "mid", "high"]
    rows = bc.datasets.veteran().assign(grade=pd.Categorical(np.resize(order[::-1], 137), order, ordered=True))
    same_numbers(cox_summary(terms, load(pa.Table.from_pandas(rows))), cox_summary(terms, rows))


@pytest.mark.parametrize("buffer", [bytearray, memoryview])
def test_a_database_s_buffers_and_sparse_columns_are_read_as_plain_ones(buffer):
    rows = bc.datasets.veteran()
    loaded = rows.assign(
        celltype=pd.Series([buffer(text.encode()) for text in rows["celltype"]], dtype=object),
        age=rows["age"].astype(pd.SparseDtype(float)),
    )
    same_numbers(cox_summary("age + celltype", loaded), cox_summary("age + celltype", rows))


def test_stata_s_missing_codes_are_missing(tmp_path):
    rows = bc.datasets.veteran()
    rows.assign(age=rows["age"].mask(rows.index < 3)).to_stata(tmp_path / "veteran.dta")
    with pytest.warns(bc.DataWarning, match="Dropped 3 of 137"):
        loaded = cox_summary("age", pd.read_stata(tmp_path / "veteran.dta", convert_missing=True))
    same_numbers(loaded, cox_summary("age", rows[3:]))
