"""Pointwise log-likelihoods stay with their own rows and clusters, in a comparison and through a file."""

import pickle

import numpy as np
import pytest
from examples import Example, table, visits
from helpers import close
from released.cases import CASES, mixture_common

import bayesclust as bc
from bayesclust.results.units import paired, unit_orders_of

pytestmark = pytest.mark.bayes
one_worker = pytest.mark.xdist_group("rows")


def pairing(first, second):
    return paired([unit_orders_of(first._encoding), unit_orders_of(second._encoding)])


def test_units_are_paired_whatever_the_order_of_rows_and_the_covariates(example):
    rows = table(example.name)
    first, second = example.model(rows), example.model(rows.sample(frac=1, random_state=0), terms="x")
    labels = [
        np.array(model._encoding.unit_labels)[order] for model, order in zip((first, second), pairing(first, second))
    ]
    np.testing.assert_array_equal(*labels)


def test_outcomes_that_are_swapped_between_units_are_other_outcomes(example):
    rows = table(example.name).assign(time=lambda rows: np.where(rows.index % 4 == 0, 0.5, 2.0))
    swapped = rows.copy()
    swapped[["time", "status"]] = rows[["time", "status"]][::-1].to_numpy(float)
    assert pairing(*(example.model(each, seen=visits().query("year < 0.5")) for each in (rows, swapped))) is None


def test_another_marker_is_another_outcome():
    joint = Example("joint")
    assert pairing(joint.model(), joint.model(seen=visits().eval("y = 1 - y"))) is None


def cox(term, rows):
    return bc.MixtureTransformation(f"Surv(time, status) ~ {term}", rows)


def sample(term, rows):
    return cox(term, rows).sample(seed=1, progress=False)


@pytest.fixture(scope="module")
def karno():
    return sample("karno", bc.datasets.veteran())


def shuffled():
    return bc.datasets.veteran().sample(frac=1, random_state=0)


def pointwise(posterior):
    return posterior.idata["log_likelihood"]["outcome"].mean(["chain", "draw"]).to_series()


@pytest.mark.study
@one_worker
def test_loo_pairs_rows_by_their_labels(karno, tmp_path):
    age = sample("age", shuffled())
    differences = (pointwise(age) - pointwise(karno)).to_numpy()
    age.save(tmp_path / "age.nc")
    age.save(tmp_path / "whole.nc", data=True)
    restored = cox("age", bc.datasets.veteran()).load(tmp_path / "age.nc")
    for other in (age, restored, bc.load(tmp_path / "whole.nc"), pickle.loads(pickle.dumps(age))):
        # With one coefficient, leaving a row out changes its log-likelihood little.
        close(bc.compare(karno, other).loo["difference_se"].max(), differences.std() * np.sqrt(137), rel=0.1)


@one_worker
def test_loo_refuses_rows_that_cannot_be_paired(karno):
    comparison = bc.compare(karno, sample("age", shuffled().reset_index(drop=True)))
    with pytest.raises(bc.DataError, match="keep the frame's index"):
        comparison.loo  # noqa: B018
    assert "LOO ranks" in repr(comparison)


@one_worker
@pytest.mark.parametrize("keeps_index", [True, False])
@pytest.mark.parametrize("data", [False, pytest.param(True, marks=pytest.mark.study)])
def test_a_reloaded_log_likelihood_stays_with_its_rows(karno, keeps_index, data, tmp_path):
    karno.save(tmp_path / "karno.nc", data=data)
    rows = shuffled()
    restored = cox("karno", rows if keeps_index else rows.reset_index(drop=True)).load(tmp_path / "karno.nc")
    close(pointwise(restored), pointwise(karno)[rows.index], rel=1e-10)


def test_a_file_that_does_not_record_the_order_of_its_rows_says_so():
    restored = mixture_common().load(CASES["mixture-common-posterior"].path)
    with pytest.warns(bc.DataWarning, match="does not record the order of its rows"):
        assert len(pointwise(restored)) == len(restored._encoding.unit_labels)


def test_loo_of_a_default_file_names_the_call_that_gives_it(tmp_path):
    earlier = bc.load(CASES["mixture-histories-posterior"].path)
    earlier.save(tmp_path / "again.nc")
    comparison = bc.compare(earlier, bc.load(tmp_path / "again.nc"))
    with pytest.raises(bc.DataError, match=r"model\.load"):
        comparison.loo  # noqa: B018
    assert "LOO needs" in repr(comparison)


@pytest.mark.parametrize("rounding", [0.0, 1e-16])
def test_loo_takes_a_unit_whose_likelihood_no_draw_changes(rounding):
    import xarray as xr

    from bayesclust.bayes.compat import leave_one_out

    theta = np.random.default_rng(0).normal(scale=0.2, size=(2, 300))
    values = np.stack([-((theta - y) ** 2) / 2 for y in (-1.0, 0.3, 1.0)] + [-0.5 + rounding * (theta > 0)], axis=2)

    def loo_of(units):
        log_likelihood = xr.Dataset({"outcome": (("chain", "draw", "row"), values[:, :, :units])})
        return leave_one_out(
            {"posterior": xr.Dataset({"theta": (("chain", "draw"), theta)}), "log_likelihood": log_likelihood}
        )

    close(loo_of(4).pointwise, [*loo_of(3).pointwise, -0.5], abs=1e-12)
    assert loo_of(4).pareto_shapes[-1] == 0
