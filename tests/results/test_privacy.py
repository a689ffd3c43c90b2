"""Attempts to recover rows and ids from a file alone. Each succeeds on a file that holds the data, as a control."""

import json
import zlib
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import Example, table, visits
from helpers import close, same_numbers
from hypothesis import given
from hypothesis import strategies as st
from released import answers, current, questions
from released.case import FIRST
from released.cases import CASES

import bayesclust as bc
from bayesclust._parallel import replicate_seed
from bayesclust._problems import listing
from bayesclust.mixture.fit.resampling import _canonical_order
from bayesclust.results.files import netcdf
from bayesclust.results.files.lock import lock, unlock
from bayesclust.results.files.masking import MASK, masked

pytestmark = pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")

QUICK = [
    "robust-constant-bootstrap",
    "mixed-causes-fit",
    "mixture-causes-fit",
    "joint-efron-fit",
    "mixture-with-data-posterior",
]


def released(name):
    marks = [pytest.mark.bayes] * (CASES[name].kind == "posterior") + [pytest.mark.study] * (name not in QUICK)
    return pytest.param(name, marks=marks)


every_released_file = pytest.mark.parametrize("name", [released(name) for name in CASES])


def contents(path):
    """Return a file's header, and every variable that holds anything, by its path."""
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        held = [name for name in names if isinstance(file[name], h5py.Dataset) and file[name].id.get_storage_size()]
        header = json.loads(file.attrs["bayesclust"])
        variables = {name: file[name][()] for name in held}
    shapes = header["shapes"]
    return header, {name: values.reshape(shapes.get(name, values.shape)) for name, values in variables.items()}


def numbers_in(value):
    if isinstance(value, dict | list):
        entries = value.values() if isinstance(value, dict) else value
        return [number for entry in entries for number in numbers_in(entry)]
    return [value] if isinstance(value, float) else []


def every_number(path):
    header, variables = contents(path)
    arrays = [values.ravel() for values in variables.values() if values.dtype.kind == "f"]
    return np.concatenate([numbers_in(header), *arrays])


def every_text(path):
    """Return the file's bytes, its variables' once they are unpacked, and their names."""
    _, variables = contents(path)
    unpacked = (str(values.tolist()) for values in variables.values() if values.dtype.kind in "OS")
    return path.read_bytes().decode("latin-1") + "".join([*unpacked, *variables])


def both_files(result, folder):
    result.save(folder / "default.nc")
    result.save(folder / "whole.nc", data=True)
    return folder / "default.nc", folder / "whole.nc"


def uncensored(n=40):
    rng = np.random.default_rng(0)
    age = rng.uniform(30, 80, n)
    return pd.DataFrame({"time": rng.exponential(np.exp(-0.04 * age)), "status": 1, "age": age})


def ages_from_jumps(path):
    """One over a jump of Breslow's baseline is the risk set's sum of exp(age beta), so differences give ages."""
    header, variables = contents(path)
    centre = header["about"]["choices"]["centre"]["values"][1]
    sums = 1 / np.diff(np.exp(variables["extras.levels"]), prepend=0.0)
    return centre + np.log(-np.diff(sums, append=0.0)) / variables["summary"][0, 0]


def test_a_step_baseline_gives_no_one_away(tmp_path):
    rows = uncensored()
    fit = bc.MixtureTransformation("Surv(time, status) ~ age", rows).fit(ties="breslow")
    default, whole = both_files(fit, tmp_path)
    close(ages_from_jumps(whole), rows.sort_values("time")["age"], abs=1e-3)
    # Nothing is left that has a number for each event: not the steps of the delta method either.
    assert {name: values.shape for name, values in contents(default)[1].items() if name != "locked"} == {
        "summary": (2, 1)
    }


def test_a_bootstraps_replicates_cannot_be_matched_to_their_resamples(tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ age", uncensored(25))
    resampled = model.fit().bootstrap(150, seed=1, progress=False)
    assert not resampled.n_failed
    # Anyone can draw the resamples again from the seed and the number of rows.
    generators = (np.random.default_rng(replicate_seed(1, number)) for number in range(150))
    order = _canonical_order(model._encoding.sample)
    times_drawn = np.array([np.bincount(rng.choice(order, 25), minlength=25) for rng in generators])

    def share_explained_by_each_rows_influence(path):
        replicates = contents(path)[1]["summary"][1:, 0]
        return 1 - np.linalg.lstsq(times_drawn, replicates)[1][0] / (150 * replicates.var())

    default, whole = both_files(resampled, tmp_path)
    assert share_explained_by_each_rows_influence(whole) > 0.7
    # By chance, 25 columns explain a sixth.
    assert share_explained_by_each_rows_influence(default) < 0.35
    assert sorted(bc.load(default).draws()["age"]) == sorted(resampled.draws()["age"])
    pd.testing.assert_frame_equal(model.load(default).draws(), resampled.draws())


def test_the_most_extreme_values_do_not_show_as_knots(example, tmp_path):
    extremes = table(example.name)["x"].agg(["min", "max"])
    default, whole = both_files(example.model(terms="s(x, knots=1)").fit(), tmp_path)
    assert np.isin(extremes, every_number(whole)).all() and not np.isin(extremes, every_number(default)).any()


@pytest.mark.parametrize("name", ["robust", "mixed", "mixture", "joint"])
def test_ids_do_not_show_through_warnings(name, tmp_path):
    def with_text_ids(rows):
        return rows.assign(id=rows["id"].map("MRN{:05}".format).astype(object))

    rows = with_text_ids(table(name))
    if name == "joint":
        # A stratum with no events is warned of by its label.
        rows["ward"] = rows["id"].where(rows.index == rows["status"].idxmin(), "others")
    else:
        rows.loc[0, "id"] += " "
    if name == "mixture":
        model = bc.MixtureTransformation("Surv(time, status) ~ x", rows, cluster="id")
    else:
        model = Example(name).model(rows, "x + strata(ward)" if name == "joint" else "x", seen=with_text_ids(visits()))
    fit = model.fit()
    default, whole = both_files(fit, tmp_path)
    assert "MRN" in every_text(whole) and "MRN" not in every_text(default)
    assert list(map(type, bc.load(default).warnings)) == list(map(type, fit.warnings))
    assert list(map(str, model.load(default).warnings)) == list(map(str, fit.warnings))


def test_whatever_is_added_to_a_result_is_not_shown(tmp_path):
    rows = uncensored().assign(id=[f"Ann{'abcdefgh'[k // 5]}" for k in range(40)])
    model = bc.MixtureTransformation("Surv(time, status) ~ age", rows, cluster="id")
    fit = model.fit()
    state = fit._state
    warning = bc.DataWarning("Cluster Annb is odd, and row 31337 has the age 61.25.")
    extras = state.extras | {"new": rows["age"].to_numpy()}
    facts = replace(state.facts, added=[*rows["id"]])
    fit._state = replace(state, extras=extras, facts=facts, warnings=(warning,))
    default, whole = both_files(fit, tmp_path)
    for secret in ("Annb", "31337", "61.25"):
        assert secret in every_text(whole) and secret not in every_text(default)
    assert np.isin(rows["age"], every_number(whole)).all() and not np.isin(rows["age"], every_number(default)).any()
    assert model.load(default)._state.facts.added == [*rows["id"]]


@pytest.mark.parametrize(
    ("term", "n_hidden"),
    [("site", 1), ("relevel(site, 'Zelda')", 2), ("C(site, contr.sum)", 2), ("site:karno", 1), ("rare", 1)],
)
def test_a_level_with_one_person_is_withheld(term, n_hidden, tmp_path):
    rows = bc.datasets.veteran()
    rows["site"] = np.where(rows.index == 3, "Zelda", np.where(rows.index % 2, "East", "North"))
    rows["rare"] = (rows.index == 3).astype(int)
    model = bc.MixtureTransformation(f"Surv(time, status) ~ age + {term}", rows)
    fit = model.fit()
    default, whole = both_files(fit, tmp_path)
    alone = bc.load(default)
    is_hidden = alone.summary()["estimate"].isna()
    assert is_hidden.sum() == n_hidden and "rests on one person" in str(alone.warnings[-1])
    same_numbers(alone.summary()[~is_hidden], fit.summary()[~is_hidden], 1e-8)
    assert not np.isin(fit.summary()["estimate"][is_hidden], every_number(default)).any()
    assert "Zelda" not in every_text(default).replace(json.dumps(term)[1:-1], "").replace("ref='Zelda'", "")
    assert "1 / 1 " not in alone.table().to_markdown() and alone.plot() is not None
    if term == "site":
        assert "Zelda" in every_text(whole) and "1 / 1 " in bc.load(whole).table().to_markdown()
    pd.testing.assert_frame_equal(model.load(default).summary(), fit.summary())


def test_a_level_that_one_subjects_visits_have_is_withheld(tmp_path):
    seen = visits()
    seen["nurse"] = np.where(seen["id"] == seen["id"].mode()[0], "Zelda", "Ann")
    seen["y"] = seen["y"] + np.random.default_rng(0).normal(size=len(seen))
    model = bc.JointModel("y ~ nurse + (1 | id)", seen, "Surv(time, status) ~ x", table("joint"), family="normal")
    default, whole = both_files(model.fit(), tmp_path)
    assert "Zelda" in every_text(whole) and "Zelda" not in every_text(default)
    bc.load(whole).save(default)
    assert "Zelda" not in every_text(default)


@pytest.mark.bayes
@pytest.mark.study
def test_a_posterior_shows_no_stratum_lone_level_or_added_effect(tmp_path):
    from bayesclust.bayes.tensors import pm

    rows = bc.datasets.veteran()
    rows["ward"] = np.where(rows.index % 2, "Yvonne", "Xavier")
    rows["site"] = np.where(rows.index == 3, "Zelda", "East")
    options = {"draws": 20, "tune": 60, "chains": 2, "cores": 1, "seed": 1, "progress": False}
    model = bc.MixtureTransformation("Surv(time, status) ~ karno + site + strata(ward)", rows)
    default, whole = both_files(model.sample(**options), tmp_path)
    for secret in ("Yvonne", "Zelda"):
        assert secret in every_text(whole) and secret not in every_text(default)
    alone = bc.load(default)
    assert list(alone.idata["posterior"].data_vars) == ["karno"] and "withheld" in repr(alone)

    model = bc.MixtureTransformation("Surv(time, status) ~ karno", rows)
    with model.to_pymc() as extended:
        pm.Normal("own", pm.Normal("common"), shape=len(rows))
    model.sample(pymc_model=extended, **options).save(default)
    assert {"own", "common"} & set(bc.load(default).idata["posterior"].data_vars) == {"common"}


@every_released_file
def test_saving_an_earlier_file_again_cleans_it_and_keeps_its_answers(name, tmp_path):
    case = CASES[name]
    path = tmp_path / "again.nc"
    earlier = bc.load(case.path)
    earlier.save(path)

    header, variables = contents(path)
    encoding = current.restored(name)._encoding
    assert not header["about"]["choices"] and encoding.source.fingerprint not in every_text(path)
    assert {name for name in variables if "/" not in name} <= {"summary", "curves", "locked"}
    assert not {"log_likelihood/outcome", "sample_stats/lp"} & set(variables)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert not {"row", "cluster", "subject", "visit"} & {name for node in tree.subtree for name in node.dims}
    # Only quantiles are values of the data: the times of the summary and of the monitored baseline, and curves' points.
    quantiles = numbers_in([header["summary"], header["curves"], header["facts"].get("df")])
    quantiles += [
        time for name, times in variables.items() if name.endswith("time") and times.ndim == 1 for time in times
    ]
    cells = np.concatenate([own.frame().select_dtypes(float).to_numpy().ravel() for own in encoding.source.tables])
    assert set(cells[cells != cells.round(2)]) & set(every_number(path)) <= set(quantiles)

    inner = netcdf.whole(netcdf.read(path), encoding.source.fingerprint)
    assert not [name for name in inner.state.extras if name.startswith("units")]
    assert inner.groups is None or not inner.groups.pointwise.is_known

    alone = bc.load(path)
    same_numbers(alone.summary(), earlier.summary(), 1e-8)
    assert alone.table().to_markdown() == earlier.table().to_markdown()
    pd.testing.assert_frame_equal(alone.checks, earlier.checks)
    found = answers.ask(questions.of_result(case, case.build().load(path)))
    expected = dict(current.answers_of(name))
    if case.kind == "posterior":
        # It is computed again, and the first release summed over other nodes.
        pointwise = "pointwise log-likelihood"
        close(
            found[pointwise]["(value)"], expected.pop(pointwise)["(value)"], rel=2e-3 if case.release == FIRST else 1e-9
        )
    assert not answers.differences(expected, found, 1e-9)


def test_a_result_read_without_its_data_has_none_to_save(tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ age", uncensored())
    model.fit().save(tmp_path / "fit.nc")
    alone = bc.load(tmp_path / "fit.nc")
    with pytest.raises(bc.DataError, match=r"model\.load"):
        alone.save(tmp_path / "whole.nc", data=True)
    alone.save(tmp_path / "copy.nc")
    same_numbers(model.load(tmp_path / "copy.nc").baseline(), model.fit().baseline(), 1e-12)


def test_nothing_in_a_file_unlocks_it(tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ age", uncensored())
    model.fit().save(tmp_path / "fit.nc")
    header, variables = contents(tmp_path / "fit.nc")
    locked = variables["locked"].tobytes()
    assert len(zlib.compress(locked)) >= len(locked)
    assert all(unlock(locked, text) is None for text in json.dumps(header).split('"'))
    assert unlock(locked, model._encoding.source.fingerprint).startswith(b"\x89HDF")


@given(st.binary(min_size=16), st.binary(min_size=1))
def test_two_results_of_one_model_share_no_stream(content, more):
    first, second = (lock(each, "key") for each in (content, content + more))
    assert unlock(first, "key") == content and unlock(first, "other") is None
    assert first[-len(content) :] != second[-len(content + more) : -len(more)]


@given(
    st.lists(
        st.one_of(st.text(min_size=1), st.integers(), st.floats(allow_nan=False, allow_infinity=False)), min_size=1
    )
)
def test_no_listed_value_survives_masking(values):
    for opening in ("Ids", "There are events at times"):
        found = masked(f"{opening} {listing(values)} are odd, in the subject's rows.")
        more = f" and {listing(values).rpartition(' and ')[2]}" if found.count(" more ") else ""
        assert found == f"{opening} {MASK}{more} are odd, in the subject's rows."


@pytest.mark.parametrize(
    "message",
    [
        "Dropped 36 of 1,858 rows for missing values (nodes: 36, x1: 2).",
        "At time 48, 45% of rows are replaced, which is 1.5 standard errors for 'x1'. Use method='two-stage'.",
        "With fewer than 30 clusters the sandwich is too small for x1 (z = 3.1).",
        "R-hat reaches 1.464, above 1.01: chain 0 differs most; bulk ESS falls to 19, below 400: take more draws=.",
    ],
)
def test_counts_and_public_names_survive_masking(message):
    assert masked(message, names=["x1"], times=[48.0]) == message


def test_a_checkpoint_does_not_quote_a_failures_values(tmp_path):
    def fail(simulated):
        raise bc.DataError("Ids 'MRN00017', 'Ann' have a visit at 3.25, after their event.")

    path = tmp_path / "runs.jsonl"
    study = bc.simulation_study(bc.simulate.mixture, {"m": fail}, 2, checkpoint=path, progress=False)
    assert "MRN" in study.failures["reason"][0]
    assert "have a visit" in path.read_text() and not any(text in path.read_text() for text in ("MRN", "Ann", "3.25,"))
