from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import Example, expects_known_biases, table
from format_1 import make as format_1
from format_2 import courses
from format_2 import make as format_2
from helpers import close, same_numbers
from released import answers, current, questions
from released.cases import CASES

import bayesclust as bc
from bayesclust.results.files import netcdf
from bayesclust.results.intervals import DegreesOfFreedom, TermDf

FIXTURES = Path(__file__).parents[1] / "format_1"


@pytest.mark.parametrize("replicates", [0, 5])
@expects_known_biases
def test_a_fit_round_trips(example, replicates, tmp_path):
    data = table(example.name)
    fit = example.model(terms="s(x, knots=1) + g").fit()
    fit = fit.bootstrap(replicates, seed=1, progress=False) if replicates else fit
    fit.save(tmp_path / "fit.nc")
    restored = example.model(data.iloc[::-1].assign(other=1), "s(x, knots=1) + g").load(tmp_path / "fit.nc")
    alone = bc.load(tmp_path / "fit.nc")
    for result in (restored, alone):
        pd.testing.assert_frame_equal(result.summary(0.9), fit.summary(0.9))
        assert list(map(type, result.warnings)) == list(map(type, fit.warnings))
        assert result._heading() == fit._heading()
        close(np.sort(result.draws(), axis=0), np.sort(fit.draws(), axis=0), abs=1e-6)
        pd.testing.assert_frame_equal(bc.compare(result).table, bc.compare(fit).table)
    assert repr(restored) == repr(fit)
    same_numbers(example.ask(restored, data.head(3)), example.ask(fit, data.head(3)), 1e-9)
    same_numbers(*(result.bootstrap(3, seed=2, progress=False).curve("x") for result in (restored, fit)), 1e-5)
    with pytest.raises(AttributeError, match=r"model\.load"):
        alone.predict(data)


@expects_known_biases
def test_a_later_default_cannot_change_a_saved_result(monkeypatch, tmp_path):
    def model(**options):
        return bc.MixedOdds("Surv(time, status) ~ s(x)", table("mixed"), cluster="id", **options)

    def smooth_at_one_time():
        return model(times=[0.8]).fit().curve("x")

    fit = model().fit()
    fit.save(tmp_path / "fit.nc")
    with_default_knots = smooth_at_one_time()
    monkeypatch.setattr("bayesclust.odds.data.coded_rows.spread_of_events", lambda *_: [0.5])
    monkeypatch.setattr("bayesclust.data.formula.smooth_basis.SmoothBasis._place_knots", lambda *_: [0.0, 0.5, 1.0])
    later = model()
    same_numbers(later.load(tmp_path / "fit.nc").predict({"x": 0.3}), fit.predict({"x": 0.3}), 1e-12)
    # Both defaults did change for a fresh fit.
    assert later.times.tolist() == [0.5]
    assert not smooth_at_one_time().equals(with_default_knots)


def test_a_change_in_the_order_of_columns_cannot_swap_estimates(monkeypatch, tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ trt + karno + age", bc.datasets.veteran())
    model.fit().save(tmp_path / "fit.nc")
    swapped = bc.MixtureTransformation("Surv(time, status) ~ karno + trt + age", bc.datasets.veteran())
    # As if a later release ordered this formula's columns differently.
    monkeypatch.setitem(vars(swapped._encoding.source), "fingerprint", model._encoding.source.fingerprint)
    with pytest.raises(bc.DataError, match="does not reproduce the file's estimates of 'trt', 'karno', so"):
        swapped.load(tmp_path / "fit.nc")


def test_a_formula_that_makes_other_columns_than_the_file_s_is_refused(monkeypatch, tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ celltype / karno", bc.datasets.veteran())
    model.fit().save(tmp_path / "fit.nc")
    narrower = bc.MixtureTransformation("Surv(time, status) ~ celltype:karno", bc.datasets.veteran())
    monkeypatch.setitem(vars(narrower._encoding.source), "fingerprint", model._encoding.source.fingerprint)
    with pytest.raises(bc.DataError, match="gives the summaries as they were saved"):
        narrower.load(tmp_path / "fit.nc")


def test_parameters_that_do_not_give_the_stored_summary_are_refused(example, plain_fit, tmp_path):
    record = plain_fit._record()
    reversed_order = {name: values[..., ::-1] for name, values in record.state.parameters.items()}
    netcdf.write(replace(record, state=replace(record.state, parameters=reversed_order)), tmp_path / "fit.nc")
    with pytest.raises(bc.DataError, match="does not reproduce the file's estimates"):
        example.model().load(tmp_path / "fit.nc")


def test_wrong_and_damaged_files_get_clear_errors(example, plain_fit, tmp_path):
    path, data = tmp_path / "fit.nc", table(example.name)
    plain_fit.save(path)
    for other in (example.model(terms="x"), example.model(data.assign(x=data["x"].mask(data.index == 3, 0.5)))):
        with pytest.raises(bc.DataError, match="other data or options"):
            other.load(path)
    with pytest.raises(bc.DataError, match=r"holds a \w+ result"):
        Example("mixed" if example.name == "robust" else "robust").model().load(path)
    for size in (0, 100, path.stat().st_size - 100):
        (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:size])
        with pytest.raises(bc.DataError, match="cut short"):
            bc.load(tmp_path / "cut.nc")
    xr.Dataset({"a": ("k", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bc.DataError, match="not written by bayesclust"):
        bc.load(tmp_path / "other.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["bayesclust_format"] = 3
    with pytest.raises(bc.DataError, match="newer format 3"):
        bc.load(path)


@expects_known_biases
def test_a_failed_write_leaves_the_old_file(monkeypatch, tmp_path):
    fit, path = Example("robust").model().fit(), tmp_path / "fit.nc"
    fit.save(path)
    before = path.read_bytes()

    def fill_the_disk(self, content):
        self.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_terms_own_degrees_of_freedom_hold_without_the_model(tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ trt + age + s(karno, knots=1)", bc.datasets.veteran())
    fit = model.fit()
    usual = fit.summary()
    term = TermDf({"term": "trt"}, 3.0, model._encoding.transform[0])
    facts = replace(fit._state.facts, df=DegreesOfFreedom(terms=[term]))
    fit = type(fit)(fit._encoding, replace(fit._state, facts=facts))
    fit.save(tmp_path / "fit.nc")
    alone = bc.load(tmp_path / "fit.nc")
    assert fit.summary()["upper"][0] > usual["upper"][0] + usual["se"][0]
    same_numbers(bc.compare(alone).table, bc.compare(fit).table, 1e-8)
    close(alone.draws(), fit.draws(), abs=1e-7)
    close(fit.draws()["age"].std(), usual["se"][1], rel=0.1)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.bayes] * name.endswith("posterior")) for name in format_2.SAVED]
)
def test_files_of_format_2_still_open(name):
    case, path = CASES[name], format_2.HERE / f"{name}.nc"
    restored, _ = answers.with_warnings(lambda: case.build().load(path))
    found = answers.ask(questions.of_result(case, restored))
    assert not answers.differences(current.answers_of(name), found, 1e-6)
    same_numbers(bc.load(path).summary(), bc.load(case.path).summary(), 1e-8)


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize("name", courses.MODELS)
def test_files_of_families_states_and_pooled_frames_still_open(name):
    path = courses.HERE / f"{name}.nc"
    expected = pd.read_csv(path.with_suffix(".csv"))
    restored = courses.MODELS[name]().load(path, **({"completed": courses.completed()} if name == "pooled" else {}))
    np.testing.assert_allclose(courses.answers(restored), expected, rtol=1e-4)
    np.testing.assert_allclose(bc.load(path).summary()["estimate"], restored.summary()["estimate"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["fit", pytest.param("posterior", marks=pytest.mark.bayes)])
def test_files_of_format_1_still_open(example, kind):
    path = FIXTURES / f"{example.name}-{kind}.nc"
    expected = pd.read_csv(path.with_suffix(".csv"))
    same_numbers(format_1.answers(example, format_1.stored_model(example).load(path)), expected, 1e-6)
    summary = bc.load(path).summary()
    same_numbers(summary, expected.head(len(summary)), 1e-9)
