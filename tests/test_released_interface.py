"""A program written against the release keeps working: names, options and columns may be added, and nothing else."""

import pytest
from released import interface


def test_the_released_names_signatures_and_columns_are_kept():
    breaks = interface.breaks(interface.read()["without ArviZ"], interface.describe_without_arviz())
    assert not breaks, "\n".join(breaks)


@pytest.mark.bayes
def test_the_released_interface_of_posteriors_is_kept():
    breaks = interface.breaks(interface.read()["posteriors"], interface.describe_posteriors())
    assert not breaks, "\n".join(breaks)


def released_function(data, level=0.95, *, times=None, seed=0): ...


def breaks_of(later_function):
    released = {"names": {"f": interface.parameters(released_function)}}
    return interface.breaks(released, {"names": {"f": interface.parameters(later_function)}})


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
