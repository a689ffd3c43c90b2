"""What the installed package gives. Each thing is computed once, since several tests look at it."""

from functools import cache

from released import answers, questions
from released.cases import CASES


@cache
def restored(name):
    """Return a saved result, opened by its model."""
    case = CASES[name]
    # A model warns of dropped rows as it is built. The result keeps that warning, and it is compared there.
    result, _ = answers.with_warnings(lambda: case.build().load(case.path))
    return result


@cache
def answers_of(name):
    """Return the answers that belong in the file of this name: "functions", "data", or a saved result's."""
    if name == "functions":
        return answers.ask(questions.of_functions())
    if name == "data":
        return answers.ask(questions.of_data())
    return answers.ask(questions.of_result(CASES[name], restored(name)))
