"""Every public class, function and method documents all of its parameters, and ends in an example that holds."""

import doctest
import inspect
import re

import pytest
from public_names import DOCUMENTED

import bayesclust as bc

MADE_BY_USERS = {name for module in (bc, bc.errors, bc.simulate) for name in module.__all__}


def names_listed(docstring):
    """Return the names that head the entries under Parameters and Attributes."""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", docstring, re.MULTILINE | re.DOTALL
    )
    heads = [line.split(" : ")[0] for section in sections for line in section.splitlines() if re.match(r"\S", line)]
    return {name.strip(" *") for head in heads for name in head.split(",")}


def parameters_of(item):
    if inspect.isclass(item) and (item.__name__ not in MADE_BY_USERS or issubclass(item, Exception)):
        return set()
    return set(inspect.signature(item).parameters) - {"self"}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_parameter_is_documented(name):
    docstring = inspect.cleandoc(DOCUMENTED[name].__doc__)
    assert parameters_of(DOCUMENTED[name]) - names_listed(docstring) == set()
    assert re.findall(r"^(\w+)\n-+$", docstring, re.MULTILINE)[-1:] == ["Examples"]


def code_of(item):
    return "".join(example.source for example in doctest.DocTestParser().get_examples(item.__doc__))


def marks(item):
    code = code_of(item)
    if ".sample(" in code:
        return [pytest.mark.sampling_example]
    return [pytest.mark.bayes] if re.search(r"\.to_pymc\(|\.plot_prior_predictive\(", code) else []


# An example shows a call, as the manual does; which warnings a fit raises is tested elsewhere.
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(item)) for name, item in DOCUMENTED.items()])
def test_the_example_holds(name, tmp_path, monkeypatch):
    docstring = DOCUMENTED[name].__doc__
    monkeypatch.chdir(tmp_path)
    if ".sample(" in code_of(DOCUMENTED[name]):
        from quick import shorten

        shorten(monkeypatch.setattr)
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
