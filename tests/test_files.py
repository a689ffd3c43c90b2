"""Files, pickles and checkpoints, as they are really kept: linked, private, copied between systems, or damaged."""

import os
import pickle
import stat
from functools import partial

import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases, table
from helpers import same_numbers

import bayesclust as bc

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs permissions and links")


@pytest.fixture(scope="module")
def fit():
    return bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(fit, mode, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    path.chmod(mode)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert bc.load(path).method == fit.method


@posix_only
def test_saving_follows_a_link(fit, tmp_path):
    (tmp_path / "store").mkdir()
    link = tmp_path / "latest.nc"
    link.symlink_to("store/fit.nc")
    for _ in range(2):
        fit.save(link)
        assert link.is_symlink() and bc.load(tmp_path / "store" / "fit.nc").method == fit.method


def test_any_changed_byte_is_noticed(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    content = path.read_bytes()
    label = content.index(b"karno")
    for place in [label, *np.linspace(0, len(content) - 1, 150).astype(int), *range(len(content) - 50, len(content))]:
        changed = bytearray(content)
        changed[place] ^= 1
        path.write_bytes(changed)
        with pytest.raises(bc.DataError, match="damaged"):
            bc.load(path)


@pytest.mark.parametrize(
    ("path", "error", "message"),
    [
        (".", IsADirectoryError, "is a folder"),
        ("absent/fit.nc", FileNotFoundError, "does not exist"),
        ("", bc.DataError, "name of a file"),
        (None, bc.DataError, "name of a file"),
        (3, bc.DataError, "name of a file"),
    ],
)
def test_a_bad_path_gets_a_plain_message(fit, path, error, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=message):
        fit.save(path)
    with pytest.raises((FileNotFoundError, bc.DataError), match=r"no file|name of a file"):
        bc.load(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["x" * 250 + ".nc", "~draft.nc", "r\N{LATIN SMALL LETTER E WITH ACUTE}sultat 1.nc"])
def test_any_name_that_the_system_takes_will_do(fit, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save(name)
    assert [path.name for path in tmp_path.iterdir()] == [name] and bc.load(name).method == fit.method


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@expects_known_biases
def test_models_and_results_pickle(example, tmp_path):
    model = example.model(terms="ns(x, 2) + C(g, contr.sum)" if example.name != "robust" else "s(x, knots=1) + g")
    fit = model.fit()
    rows = table(example.name).head(3)
    same_numbers(pickled(model).fit().summary(), fit.summary(), 1e-12)
    for result in (fit, fit.bootstrap(3, seed=1, progress=False)):
        answer = example.ask(result, rows)
        same_numbers(example.ask(pickled(result), rows), answer, 1e-12)
        assert repr(pickled(result)) == repr(result)
    fit.save(tmp_path / "fit.nc")
    for thing in (bc.load(tmp_path / "fit.nc"), model.load(tmp_path / "fit.nc"), bc.compare(fit)):
        assert repr(pickled(thing)) == repr(thing)


@expects_known_biases
def test_a_hausman_test_and_a_study_pickle():
    arguments = {"formula": "Surv(time, status) ~ x", "data": table("robust"), "cluster": "id", "times": [0.8]}
    test = bc.hausman(
        bc.RobustOdds(**arguments).fit(method="weighted-pairs"), bc.MixedOdds(**arguments).fit(method="two-stage")
    )
    for thing in (test, study(2), bc.simulate.joint(5, seed=1), bc.Priors()):
        assert repr(pickled(thing)) == repr(thing)


def cox(simulated):
    return bc.MixtureTransformation("Surv(time, status) ~ x1 + x2", simulated.data).fit()


def study(n, checkpoint=None, method=cox):
    return bc.simulation_study(
        partial(bc.simulate.mixture, 60), {"cox": method}, n, checkpoint=checkpoint, progress=False
    )


def test_a_checkpoint_resumes_with_windows_line_ends_from_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    study(3, "~/runs.jsonl")
    path = tmp_path / "runs.jsonl"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    fitted = []

    def counted(simulated):
        fitted.append(simulated)
        return cox(simulated)

    pd.testing.assert_frame_equal(study(5, "~/runs.jsonl", counted).table, study(5).table)
    assert len(fitted) == 2


def test_a_damaged_checkpoint_is_named(tmp_path):
    path = tmp_path / "runs.jsonl"
    study(3, path)
    path.write_bytes(path.read_bytes().replace(b'"rows"', b'"ro', 1))
    with pytest.raises(bc.DataError, match="damaged line"):
        study(3, path)
