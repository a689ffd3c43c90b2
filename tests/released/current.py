"""What the installed package gives. Each thing is computed once, since several tests look at it."""

from functools import cache

from released import answers, questions, second_questions
from released.case import FIRST, SECOND
from released.cases import CASES

# The files of answers that are not a saved result's, with the release that gave them.
OTHER_FILES = {
    "functions": (FIRST, questions.of_functions),
    "data": (FIRST, questions.of_data),
    "second-functions": (SECOND, second_questions.of_functions),
    "second-data": (SECOND, questions.of_second_data),
}


def files_of(release):
    """Return the names of a release's files of answers."""
    others = [name for name, (own, _) in OTHER_FILES.items() if own == release]
    return others + [name for name, case in CASES.items() if case.release == release]


@cache
def restored(name):
    """Return a saved result, opened by its model."""
    case = CASES[name]
    # A model warns of dropped rows as it is built. The result keeps that warning, and it is compared there.
    result, _ = answers.with_warnings(lambda: case.build().load(case.path))
    return result


@cache
def answers_of(name):
    """Return the answers that belong in the file of this name."""
    if name in OTHER_FILES:
        return answers.ask(OTHER_FILES[name][1]())
    return answers.ask(questions.of_result(CASES[name], restored(name)))
