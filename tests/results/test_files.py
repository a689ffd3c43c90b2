"""Files, pickles and checkpoints, as they are really kept: linked, private, copied between systems, or damaged."""

import os
import pickle
import stat
from functools import partial

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases, table
from helpers import same_numbers
from released.cases import CASES

import bayesclust as bc
from bayesclust.results.files import netcdf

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


def flipped(content, place):
    changed = bytearray(content)
    changed[place] ^= 1
    return changed


def test_a_changed_byte_is_noticed_or_changes_nothing(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    content = path.read_bytes()
    saved = netcdf.read(path)
    must_be_noticed = [content.index(b"karno"), content.index(saved.locked[:32]) + 1000]
    for place in [*must_be_noticed, *np.linspace(0, len(content) - 1, 60).astype(int)]:
        path.write_bytes(flipped(content, place))
        try:
            record = netcdf.read(path)
        except bc.DataError:
            continue
        assert place not in must_be_noticed and repr(record) == repr(saved)


def test_a_block_of_zeros_among_the_labels_is_refused_before_hdf5_loops_on_it(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    content = bytearray(path.read_bytes())
    place = content.index(b"GCOL") + 16
    content[place : place + 512] = bytes(512)
    path.write_bytes(content)
    with pytest.raises(bc.DataError, match="damaged"):
        bc.load(path)


@pytest.mark.parametrize("data", [False, True])
def test_a_file_survives_being_opened_for_writing_but_not_being_edited(fit, data, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path, data=data)
    h5py.File(path, "r+").close()
    h5netcdf.File(path, "a").close()
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "for the paper"
    same_numbers(bc.load(path).summary(), fit.summary())
    content = path.read_bytes()

    def change_a_number(file):
        file["summary"][0] += 1e-9

    def change_a_label(file):
        file.attrs["bayesclust"] = file.attrs["bayesclust"].replace("karno", "karma")

    def pass_for_format_1(file):
        file.attrs["bayesclust_format"] = 1

    def remove_the_checksum(file):
        del file.attrs["bayesclust_checksum"]

    for change in (change_a_number, change_a_label, pass_for_format_1, remove_the_checksum):
        path.write_bytes(content)
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(bc.DataError, match="damaged"):
            bc.load(path)


def test_a_file_of_format_1_is_checked_by_its_seal_and_opens_if_that_is_cut_off(tmp_path):
    earlier = CASES["mixture-firth-fit"].path
    content = earlier.read_bytes()
    path = tmp_path / "fit.nc"
    path.write_bytes(flipped(content, content.index(b"spared")))
    with pytest.raises(bc.DataError, match="damaged"):
        bc.load(path)
    path.write_bytes(content)
    h5py.File(path, "r+").close()
    with pytest.warns(bc.DataWarning, match="lost the checksum"):
        pd.testing.assert_frame_equal(bc.load(path).summary(), bc.load(earlier).summary())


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
