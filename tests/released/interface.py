"""A description of the public interface, and the ways in which a later one can break it.

A description has three parts. "names" gives each name's parameters in order, as ``"level=0.95"`` with a ``"*"`` before
those that are keyword-only, or null for what is read and not called. "bases" gives each class's public ancestors.
"columns" gives the columns of tables, and the keys of mappings, in order.
"""

import inspect
import json
from dataclasses import dataclass
from pathlib import Path

from released import answers, current, questions, second_questions
from released.case import FIRST, SECOND
from released.cases import CASES
from scipy import stats

import bayesclust as bc

MODULES = {"bc": bc, "bc.datasets": bc.datasets, "bc.errors": bc.errors, "bc.simulate": bc.simulate}

# Results are named by where they come from, since the names of their classes are not public.
FITS = {
    "RobustOdds.fit()": "robust-factors-fit",
    "RobustOdds.fit().bootstrap()": "robust-events-bootstrap",
    "MixedOdds.fit()": "mixed-distinct-fit",
    "MixedOdds.fit().bootstrap()": "mixed-distinct-bootstrap",
    "MixtureTransformation.fit()": "mixture-families-fit",
    "MixtureTransformation.fit().bootstrap()": "mixture-families-bootstrap",
    "JointModel.fit()": "joint-normal-fit",
    "JointModel.fit().bootstrap()": "joint-poisson-bootstrap",
}
POSTERIORS = {
    "RobustOdds.sample()": "robust-events-posterior",
    "MixedOdds.sample()": "mixed-by-term-posterior",
    "MixtureTransformation.sample()": "mixture-families-posterior",
    "JointModel.sample()": "joint-normal-posterior",
}
# The second release gives these a class of their own.
GENERAL_FIT = {"JointModel.fit(), general": "joint-markers-fit"}
GENERAL_POSTERIOR = {"JointModel.sample(), general": "joint-markers-posterior"}


@dataclass(frozen=True)
class NewDefault:
    """A default that was changed on purpose. `call` names it, and `default` is the only new one that may stand."""

    call: str
    parameter: str
    default: str
    reason: str


NEW_DEFAULTS = [
    *(
        NewDefault(f"{model}().sample", "tune", "None", "The sampler now chooses how long to tune.")
        for model in ("RobustOdds", "MixedOdds", "MixtureTransformation", "JointModel")
    ),
    NewDefault("bc.JointModel", "association", "'auto'", "It did not mean 'all' where the hazard has a trajectory."),
    NewDefault("RobustOdds().fit", "firth", "None", "Without the penalty, few pairs bias an estimate away from zero."),
    NewDefault("RobustOdds().fit", "method", "None", "The conditional score shrinks effects under heavy censoring."),
    NewDefault("MixedOdds().fit", "method", "None", "DPQL shrinks effects and variances."),
    NewDefault("JointModel().fit", "method", "None", "The MPLE shrinks the variance when visits are few."),
    NewDefault("MixtureTransformation().fit", "method", "None", "Every model chooses its method in the same way."),
    NewDefault("JointModel().fit", "ties", "None", "Breslow's form shrinks effects when times are coarse."),
    NewDefault("MixtureTransformation().fit", "ties", "None", "Breslow's form shrinks effects when times are coarse."),
    *(
        NewDefault(f"JointModel.{result}.test", "method", "None", "Wald's test has no power for a weak association.")
        for result in ("fit()", "fit().bootstrap()", "sample()", "fit(), general", "sample(), general")
    ),
    NewDefault("MixtureTransformation().fit", "firth", "None", "An infinite coefficient had no interval or p-value."),
    *(
        NewDefault(f"MixtureTransformation.{result}.test", "method", "None", "Wald's test fails where profiles serve.")
        for result in ("fit()", "fit().bootstrap()", "sample()")
    ),
]


def path_of(release):
    return Path(__file__).parent / f"interface-{release}.json"


def read(release):
    return json.loads(path_of(release).read_text())


def write(release, descriptions):
    """Write a line for each name."""
    sections = []
    for section, description in descriptions.items():
        parts = []
        for part, entries in description.items():
            lines = [f"   {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
            parts.append(f"  {json.dumps(part)}: {{\n" + ",\n".join(lines) + "\n  }")
        sections.append(f" {json.dumps(section)}: {{\n" + ",\n".join(parts) + "\n }")
    with path_of(release).open("x") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")


def describe_without_arviz(release):
    names = {}
    bases = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value = getattr(module, name)
            is_exception = inspect.isclass(value) and issubclass(value, Exception)
            names[f"{prefix}.{name}"] = parameters(value) if callable(value) and not is_exception else None
            if inspect.isclass(value):
                bases[f"{prefix}.{name}"] = _public_ancestors(value)
    for label, value in _objects(release).items():
        names |= _members(label, value)
    columns = {}
    for file in current.files_of(release):
        if file not in CASES or CASES[file].kind == "fit":
            columns |= _columns(file)
    return {"names": names, "bases": bases, "columns": columns}


def describe_posteriors(release):
    names = {}
    columns = {}
    for label, file in (POSTERIORS if release == FIRST else POSTERIORS | GENERAL_POSTERIOR).items():
        posterior = current.restored(file)
        saved = bc.load(CASES[file].path)
        names |= _members(label, posterior)
        columns |= _columns(file)
        columns |= _arviz_names(f"{file}: idata", posterior.idata)
        columns |= _arviz_names(f"{file}: bc.load().idata", saved.idata)
    if release == SECOND:
        posterior = current.restored("robust-varying-posterior")
        names |= _members("RobustOdds.sample().priors", posterior.priors)
        for file in current.files_of(release):
            if file in CASES and CASES[file].kind == "posterior":
                columns |= _columns(file)
    # With so few draws, LOO warns that it is unreliable.
    loo, _ = answers.with_warnings(lambda: bc.compare(current.restored("mixture-common-posterior")).loo)
    columns["compare().loo"] = list(loo)
    return {"names": names, "bases": {}, "columns": columns}


def _objects(release):
    """Return one of each kind of object that the package gives, apart from posteriors."""
    # The study warns of its method that always fails.
    study, _ = answers.with_warnings(questions.study)
    objects = {
        "RobustOdds()": CASES["robust-events-fit"].build(),
        "MixedOdds()": CASES["mixed-distinct-fit"].build(),
        "MixtureTransformation()": CASES["mixture-families-fit"].build(),
        "JointModel()": CASES["joint-normal-fit"].build(),
        "load()": bc.load(CASES["robust-events-fit"].path),
        "compare()": questions.comparison(),
        "hausman()": questions.hausman_test(),
        "simulation_study()": study,
        "Simulated()": bc.simulate.joint(5, seed=1),
        "Priors()": bc.Priors(),
        "ExtremeValue()": bc.errors.ExtremeValue(),
        "Logistic()": bc.errors.Logistic(),
        "Normal()": bc.errors.Normal(),
        "OddsRate()": bc.errors.OddsRate(2),
        "StudentT()": bc.errors.StudentT(5),
        "Custom()": bc.errors.Custom(stats.norm.logpdf, stats.norm.logsf),
    }
    if release == SECOND:
        objects |= {
            "cross_validate()": second_questions.cross_validation(),
            "table()": current.restored("mixture-efron-fit").table(),
            "Prior()": bc.Prior("Normal", mu=0.0, sigma=1.0),
        }
        objects |= {label: current.restored(file) for label, file in GENERAL_FIT.items()}
    return objects | {label: current.restored(file) for label, file in FITS.items()}


def _members(label, value):
    """Describe an object's public members, without computing its properties."""
    members = {}
    for name in dir(value):
        if name.startswith("_"):
            continue
        is_method = inspect.isfunction(getattr(type(value), name, None))
        members[f"{label}.{name}"] = parameters(getattr(value, name)) if is_method else None
    return members


def _public_ancestors(kind):
    public = [getattr(module, name) for module in MODULES.values() for name in module.__all__]
    return [base.__name__ for base in kind.__mro__[1:-1] if base in public or base.__module__ == "builtins"]


def _columns(file):
    columns = {}
    for question, answer in current.answers_of(file).items():
        named = [column for column in answer if not column.startswith("(")]
        if named:
            columns[f"{file}: {question}"] = named
    return columns


def _arviz_names(label, idata):
    """Describe each group's variables with their dimensions, sorted, since their order means nothing."""
    names = {}
    for group in ("posterior", "sample_stats", "log_likelihood"):
        variables = idata[group].data_vars
        names[f"{label}.{group}"] = sorted(f"{name}[{', '.join(variables[name].dims)}]" for name in variables)
    return names


def parameters(function):
    """Return a function's parameters as they are written in its definition, without annotations."""
    bare = [one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values()]
    written = []
    for parameter in bare:
        after_star = any(text.startswith("*") for text in written)
        if parameter.kind is parameter.KEYWORD_ONLY and not after_star:
            written.append("*")
        written.append(str(parameter))
    positional_only = sum(parameter.kind is parameter.POSITIONAL_ONLY for parameter in bare)
    if positional_only:
        written.insert(positional_only, "/")
    return written


@dataclass(frozen=True)
class _Parameter:
    """`position` is None if it cannot be passed by position, and `default` is None if it has none."""

    position: int | None
    by_keyword: bool
    default: str | None


def _parsed(written):
    found = {}
    after_star = False
    for place, text in enumerate(written):
        if text not in ("*", "/"):
            name, _, default = text.partition("=")
            position = None if after_star else len(found)
            found[name] = _Parameter(position, "/" not in written[place:], default or None)
        after_star = after_star or text.startswith("*")
    return found


def _signature_breaks(released, later, new_defaults):
    """Yield the reasons why a call that suited the released parameters may fail, or mean something else.

    `new_defaults` gives, for some parameters, a default that may stand in place of the released one.
    """
    old = _parsed(released)
    new = _parsed(later)
    for name, before in old.items():
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
            continue
        if before.position is not None and after.position != before.position:
            yield f"{name} is no longer at position {before.position}"
        if before.by_keyword and not after.by_keyword:
            yield f"{name} is no longer a keyword"
        if before.default is not None and after.default not in (before.default, new_defaults.get(name, before.default)):
            yield f"the default of {name} was {before.default}, and is {after.default}"
    for name in new.keys() - old.keys():
        if new[name].default is None and not name.startswith("*"):
            yield f"{name} is added without a default"


def breaks(released, later, new_defaults=NEW_DEFAULTS):
    """Describe everything released that a later description lacks or has changed. Additions do not count."""
    found = []
    for part, entries in released.items():
        for name, before in entries.items():
            if name not in later[part]:
                found.append(f"{name} is gone")
                continue
            after = later[part][name]
            if (before is None) != (after is None):
                found.append(f"{name} changed between an attribute and a call")
            elif part == "names" and before is not None:
                allowed = {new.parameter: new.default for new in new_defaults if new.call == name}
                found += [f"{name}: {reason}" for reason in _signature_breaks(before, after, allowed)]
            elif part != "names" and [entry for entry in after if entry in before] != before:
                found.append(f"{name} had the {part} {before}, and has {after}")
    return found
