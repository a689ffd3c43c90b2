"""A program written against a release keeps working: names, options and columns may be added, and nothing else."""

import pytest
from released import interface
from released.case import FOLDERS


@pytest.mark.parametrize("release", FOLDERS)
def test_the_released_names_signatures_and_columns_are_kept(release):
    breaks = interface.breaks(interface.read(release)["without ArviZ"], interface.describe_without_arviz(release))
    assert not breaks, "\n".join(breaks)


@pytest.mark.bayes
@pytest.mark.parametrize("release", FOLDERS)
def test_the_released_interface_of_posteriors_is_kept(release):
    breaks = interface.breaks(interface.read(release)["posteriors"], interface.describe_posteriors(release))
    assert not breaks, "\n".join(breaks)


def released_function(data, level=0.95, *, times=None, seed=0): ...


def breaks_of(later_function, new_defaults=()):
    released = {"names": {"f": interface.parameters(released_function)}}
    return interface.breaks(released, {"names": {"f": interface.parameters(later_function)}}, new_defaults)


@pytest.mark.parametrize(
    ("later", "reason"),
    [
        (lambda data, level=0.95, *, times=None: None, "seed is gone"),
        (lambda rows, level=0.95, *, times=None, seed=0: None, "data is gone"),
        (lambda data, level=0.9, *, times=None, seed=0: None, "the default of level was 0.95, and is 0.9"),
        (lambda data, level=0.95, *, times, seed=0: None, "the default of times"),
        (lambda data, kind=None, level=0.95, *, times=None, seed=0: None, "level is no longer at position 1"),
        (lambda data, *, level=0.95, times=None, seed=0: None, "level is no longer at position 1"),
        (lambda data, /, level=0.95, *, times=None, seed=0: None, "data is no longer a keyword"),
        (lambda data, level=0.95, *, cause, times=None, seed=0: None, "cause is added without a default"),
    ],
)
def test_a_signature_that_breaks_a_call_is_noticed(later, reason):
    assert any(reason in found for found in breaks_of(later))


def test_a_listed_default_may_change_only_as_listed():
    listed = [interface.NewDefault("f", "seed", "None", "An example."), interface.NewDefault("g", "level", "0.9", "")]
    assert not breaks_of(lambda data, level=0.95, *, times=None, seed=None: None, listed)
    assert breaks_of(lambda data, level=0.95, *, times=None, seed=1: None, listed)
    assert breaks_of(lambda data, level=0.95, *, times=None, seed: None, listed)
    assert breaks_of(lambda data, level=0.9, *, times=None, seed=0: None, listed)


def test_each_listed_default_is_of_a_released_parameter():
    released = [section["names"] for release in FOLDERS for section in interface.read(release).values()]
    for new in interface.NEW_DEFAULTS:
        assert any(text.startswith(f"{new.parameter}=") for names in released for text in names.get(new.call, ())), new


@pytest.mark.parametrize(
    "later",
    [
        lambda data, level=0.95, *, cause=None, seed=0, times=None: None,
        lambda data=None, level=0.95, kind="risk", *, times=None, seed=0: None,
    ],
)
def test_a_signature_may_grow(later):
    assert not breaks_of(later)


@pytest.mark.parametrize(
    ("part", "later", "is_broken"),
    [
        ("columns", {"summary": ["term", "cause", "estimate", "se", "q_value"], "table": ["term"]}, False),
        ("columns", {"summary": ["term", "estimate"]}, True),
        ("columns", {"summary": ["term", "estimate", "std_error"]}, True),
        ("columns", {"summary": ["term", "se", "estimate"]}, True),
        ("bases", {"DataError": ["Exception"]}, True),
        ("names", {"fit.method": None, "fit.cov": [], "fit.table": []}, False),
        ("names", {"fit.method": None}, True),
        ("names", {"fit.method": [], "fit.cov": []}, True),
    ],
)
def test_names_and_columns_may_be_added_but_not_changed(part, later, is_broken):
    released = {
        "names": {"fit.method": None, "fit.cov": []},
        "bases": {"DataError": ["ValueError", "Exception"]},
        "columns": {"summary": ["term", "estimate", "se"]},
    }
    assert bool(interface.breaks(released, released | {part: later})) == is_broken
