"""Each release's saved results still open with their answers, and fresh fits still give its numbers.

`released/corrections` says how to correct an answer on purpose.
"""

from pathlib import Path

import pytest
from released import answers, current, questions
from released.case import FOLDERS
from released.cases import CASES
from released.corrections import CORRECTIONS, Correction, still_pinned

import bayesclust as bc

# A saved result holds its estimates, so only rounding and numerical derivatives can move its answers.
SAVED_TOLERANCE = 1e-6
# A fresh fit may also stop elsewhere within its solver's tolerance.
FRESH_TOLERANCE = 1e-5

# These reach everything that a fit estimates. The other answers follow from them, and the saved results check how.
ASKED_OF_FRESH_FITS = [
    "summary",
    "status",
    "missing",
    "log_likelihood",
    "n_failed",
    "by_time",
    "cov",
    "draws",
    "band",
    "curve",
    "curve of the outcome",
    "baseline",
    "odds_ratio",
    "predict risk",
    "random_effects",
]

FITS = [name for name, case in CASES.items() if case.kind != "posterior"]
SAVED = FITS + [pytest.param(name, marks=pytest.mark.bayes) for name in CASES if name not in FITS]


def without_values_of_r_hat(questions):
    """Keep only which rows have an R-hat, where the draws are computed again.

    R-hat ranks the distances from the median. The two middle draws are equally far, so the last bit of their values
    orders them, and that differs between processors. Among so few draws it moves R-hat by up to 0.1. The bulk ESS ranks
    the same draws with no such tie, and stays pinned.
    """
    return {
        question: columns | {"r_hat": [value is not None for value in columns["r_hat"]]}
        if "r_hat" in columns
        else columns
        for question, columns in questions.items()
    }


def assert_unchanged(released, found, tolerance):
    differences = answers.differences(released, found, tolerance)
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_result_gives_its_answers_with_its_model(name):
    released = still_pinned(name, answers.read(name), saved=True)
    found = current.answers_of(name)
    assert_unchanged(without_values_of_r_hat(released), without_values_of_r_hat(found), SAVED_TOLERANCE)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_result_gives_its_answers_alone(name):
    case = CASES[name]
    found = answers.ask(questions.of_saved(case, bc.load(case.path)))
    released = still_pinned(name, answers.read(name), saved=True)
    assert_unchanged({question: released[question] for question in found}, found, SAVED_TOLERANCE)


@pytest.mark.parametrize("name", FITS)
def test_a_fresh_fit_gives_the_released_answers(name):
    case = CASES[name]
    result, raised = answers.with_warnings(case.compute)
    assert raised == sorted({type(warning).__name__ for warning in result.warnings})
    every = questions.of_result(case, result)
    found = answers.ask({question: every[question] for question in ASKED_OF_FRESH_FITS if question in every})
    released = still_pinned(name, answers.read(name), saved=False)
    assert_unchanged({question: released[question] for question in found}, found, FRESH_TOLERANCE)


@pytest.mark.parametrize("name", ["functions", "second-functions"])
def test_the_functions_give_the_released_answers(name):
    released = still_pinned(name, answers.read(name), saved=False)
    assert_unchanged(released, current.answers_of(name), FRESH_TOLERANCE)


@pytest.mark.parametrize("name", ["data", "second-data"])
def test_the_simulators_and_data_sets_give_the_released_rows(name):
    released = still_pinned(name, answers.read(name), saved=False)
    assert_unchanged(released, current.answers_of(name), 1e-8)


def test_every_stored_file_is_checked():
    assert {path.stem for path in answers.FOLDER.glob("*.json")} == {*current.OTHER_FILES, *CASES}
    assert {path.stem for folder in FOLDERS.values() for path in folder.glob("*.nc")} == set(CASES)


def test_each_correction_names_a_pinned_answer_and_its_test():
    pinned = [
        (path.stem, question, column)
        for path in answers.FOLDER.glob("*.json")
        for question, columns in answers.read(path.stem).items()
        for column in columns
    ]
    assert pinned
    for correction in CORRECTIONS:
        assert any(correction.covers(*place) for place in pinned), correction
        file, function = correction.checked_by.split("::")
        assert f"def {function}(" in (Path(__file__).parents[1] / file).read_text(), correction


RELEASED = {"summary": {"term": ["x", "z"], "estimate": [1.5, None], "se": [0.2, 0.3], "(warnings)": []}}


@pytest.mark.parametrize(
    "change",
    [
        {"estimate": [1.5001, None]},
        {"estimate": [1.5, 0.0]},
        {"estimate": [None, None]},
        {"estimate": [1.5]},
        {"estimate": None},
        {"term": ["z", "x"]},
        {"(warnings)": ["BiasWarning"]},
    ],
    ids=str,
)
def test_a_changed_answer_is_noticed(change):
    changed = {"summary": RELEASED["summary"] | change}
    assert len(answers.differences(RELEASED, changed, FRESH_TOLERANCE)) == 1


def test_a_correction_frees_only_what_it_names():
    corrections = [Correction("mixed-*", "summary", ("se",), reason="An example.", checked_by="")]
    changed = {"summary": RELEASED["summary"] | {"se": [0.25, 0.35], "added": [1, 2]}}

    def differences(file, found, saved):
        return answers.differences(still_pinned(file, RELEASED, saved=saved, corrections=corrections), found, 1e-6)

    assert not differences("mixed-fit", changed, saved=False)
    assert differences("mixed-fit", changed, saved=True)
    assert differences("joint-fit", changed, saved=False)
    assert differences("mixed-fit", {"summary": changed["summary"] | {"estimate": [2.0, None]}}, saved=False)


def test_a_correction_of_some_terms_leaves_the_other_rows_pinned():
    corrections = [Correction("*", "summary", ("se",), terms=("z",), reason="An example.", checked_by="")]
    pinned = still_pinned("joint-fit", RELEASED, saved=False, corrections=corrections)
    assert not answers.differences(pinned, {"summary": RELEASED["summary"] | {"se": [0.2, 0.35]}}, 1e-6)
    assert answers.differences(pinned, {"summary": RELEASED["summary"] | {"se": [0.25, 0.3]}}, 1e-6)
