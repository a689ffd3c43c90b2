"""The unencrypted part of a default file, which can be read without the data.

It is built from allow-lists, so anything added to a result stays hidden until it is listed here. Parameters, their
covariance and the model's choices are always hidden: a step baseline's jump discloses the covariates of the person with
that event, and boundary knots are individuals' extreme values.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesclust._problems import DataWarning, FitWarning
from bayesclust._types import Json
from bayesclust.bayes.labelled import labelled_terms
from bayesclust.results.facts import Facts
from bayesclust.results.files.lock import secret_order
from bayesclust.results.files.masking import any_of, masked, without_ids
from bayesclust.results.files.record import Record
from bayesclust.results.files.singletons import Singletons
from bayesclust.results.groups import Groups, Pointwise
from bayesclust.results.quantity import Quantity, stack, visible, with_minimal_root
from bayesclust.results.state import State
from frequentist.arrays import Array

# The log density is excluded: each of thousands of draws would give an exact equation in the individual data.
OPEN_STATISTICS = ("diverging", "energy", "step_size", "n_steps", "tree_depth", "acceptance_rate")
OPEN_DIMENSIONS = ("chain", "draw", "cause", "group", "time", "event_type", "study", "subgroup", "at")
_SEE_THE_REST = " (model.load gives this warning in full.)"


def open_part(record: Record, fingerprint: str) -> Record:
    """Return what `bayesclust.load` needs of a result, with nothing in it about one person."""
    hidden = record.singletons.among([*record.summary.keys["term"]])
    renamed = _renaming(record.singletons)
    summary, curves = _open_quantities(record, hidden, fingerprint)
    summary = replace(summary, keys=summary.keys.assign(term=summary.keys["term"].map(renamed)))
    designs = {name: _open_design(design, record.singletons) for name, design in record.about.designs.items()}
    about = replace(record.about, designs=_each_text(designs, renamed))

    keys = visible(stack([summary, curves]).keys)
    names = _public_names(keys, about.facts, about.designs)
    ids = record.ids - names

    def cleaned(message: str) -> str:
        return masked(without_ids(renamed(message), ids), names=names, times=keys.get("time", pd.Series()).dropna())

    facts = Facts.from_json(_each_text(_open_facts(record.state.facts, hidden).as_json(), renamed))
    facts = replace(facts, checks=tuple(row._replace(measure=cleaned(row.measure)) for row in facts.checks))
    warnings = tuple(_open_warning(warning, cleaned) for warning in record.state.warnings) + _note_of(hidden)
    options = _each_text(record.state.options, renamed)
    return Record(
        state=State(record.state.kind, record.state.method, options, parameters={}, facts=facts, warnings=warnings),
        about=about,
        title=record.title,
        heading=_each_text(record.heading, lambda line: without_ids(renamed(line), ids)),
        fingerprint=None,
        choices={},
        summary=summary,
        curves=curves,
        groups=None if record.groups is None else _open_groups(record, record.groups, hidden),
    )


def _open_quantities(record: Record, hidden: list[str], fingerprint: str) -> tuple[Quantity, Quantity]:
    """Return the summary and the curves, with draws that disclose only their joint distribution."""
    values = np.hstack([record.summary.values, record.curves.values])
    values[:, np.flatnonzero(record.summary.keys["term"].isin(hidden))] = np.nan
    if record.state.kind == "fit":
        values = with_minimal_root(values, record.summary.df.imputations)
    elif record.state.kind == "bootstrap":
        # Shuffle the replicates. The seed determines who is in each resample, and regressing the replicates on that
        # would give each person's influence.
        values = np.vstack([values[:1], values[1:][secret_order(len(values) - 1, fingerprint)]])
    of_summary, of_curves = np.split(values, [len(record.summary)], axis=1)
    return replace(record.summary, values=of_summary), replace(record.curves, values=of_curves)


def _placeholders(labels: list[str]) -> dict[str, str]:
    return {label: f"withheld {number}" for number, label in enumerate(labels, start=1)}


def _renaming(singletons: Singletons) -> Callable[[str], str]:
    """Return a function that replaces singleton levels' labels by placeholders, in any coefficient names in a text."""
    placeholders = {
        f"{variable}[{coding}{label}]": f"{variable}[{coding}{placeholder}]"
        for variable, labels in singletons.levels.items()
        for label, placeholder in _placeholders(labels).items()
        for coding in ("", "T.", "S.", "H.", "D.")
    }
    pattern = re.compile("|".join(map(re.escape, sorted(placeholders, key=len, reverse=True))) or "(?!)")
    return lambda text: pattern.sub(lambda found: placeholders[found[0]], text)


def _each_text(value: Json, change: Callable[[str], str]) -> Json:
    """Apply `change` to every string in a JSON value, including the keys."""
    if isinstance(value, str):
        return change(value)
    if isinstance(value, dict):
        return {_each_text(key, change): _each_text(entry, change) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_each_text(entry, change) for entry in value]
    return value


def _open_design(design: Json, singletons: Singletons) -> Json:
    """Redact a described design. A factor with a singleton level loses all counts, or subtraction would reveal it."""
    factors = dict(design["factors"])
    for variable in factors.keys() & singletons.levels.keys():
        placeholders = _placeholders(singletons.levels[variable])
        factors[variable] = [
            level | {"label": placeholders.get(level["label"], level["label"]), "counts": []}
            for level in factors[variable]
        ]
    references = {
        variable: _placeholders(singletons.levels.get(variable, [])).get(label, label)
        for variable, label in design.get("references", {}).items()
    }
    return design | {"factors": factors, "references": references}


def _open_facts(facts: Facts, hidden: list[str]) -> Facts:
    """Return the facts that a result reads without its model."""
    df = facts.df
    if df is not None:
        # A contrast's weights disclose the scale of its term's column.
        df = replace(df, terms=[replace(term, contrast=[]) for term in df.terms])
    priors = facts.priors
    if priors:
        # A prior's scale comes from its column's values.
        names_hidden = re.compile(any_of(hidden))
        priors = [row for row in priors if not names_hidden.search(row[0])]
    return Facts(
        converged=facts.converged,
        log_likelihood=facts.log_likelihood,
        maximised=facts.maximised,
        checks=facts.checks,
        df=df,
        profiles=[profile for profile in facts.profiles if profile.keys.get("term") not in hidden],
        priors=priors,
        smooths=facts.smooths,
    )


def _public_names(keys: pd.DataFrame, facts: dict[str, str], designs: dict[str, Json]) -> set[str]:
    """Return the terms, variables and levels that the open part shows in any case."""
    names = {label for label in keys.to_numpy(object).ravel() if isinstance(label, str)}
    names |= set(re.findall(r"[^\W\d][\w.]*", facts.get("Formula", "")))
    for design in designs.values():
        names |= set(design["factors"])
        names |= {level["label"] for levels in design["factors"].values() for level in levels}
    return names


def _open_warning(warning: FitWarning, cleaned: Callable[[str], str]) -> FitWarning:
    message = cleaned(str(warning))
    return type(warning)(message if message == str(warning) else message + _SEE_THE_REST)


def _note_of(hidden: list[str]) -> tuple[FitWarning, ...]:
    if not hidden:
        return ()
    message = (
        f"The file does not show {len(hidden)} of the coefficients, as each rests on one person or cluster."
        " model.load gives them."
    )
    return (DataWarning(message),)


def _open_groups(record: Record, groups: Groups, hidden: list[str]) -> Groups:
    """Return the draws of population-level quantities, and the sampler's statistics."""
    posterior = groups.posterior
    names = [name for name, variable in posterior.data_vars.items() if _is_population_level(variable)]
    others = {name: group for name, group in groups.others.items() if name == "log_prior"}
    # Each stratum's baseline is monitored under its label, which may be an id; and a sum may hold a hidden coefficient.
    if hidden or len(record.choices.get("strata", ())) > 1:
        keys = visible(stack([record.summary, record.curves]).keys)
        is_hidden: Array = keys["term"].isin(hidden).to_numpy()
        reported = {term.name for term in labelled_terms(keys) if not is_hidden[term.rows.max()]}
        names = [name for name in names if name in reported]
        others = {}
    statistics = groups.sample_stats[[name for name in OPEN_STATISTICS if name in groups.sample_stats]]
    return Groups(posterior[names], statistics, Pointwise(groups.unit, None), others)


def _is_population_level(variable: xr.DataArray) -> bool:
    """Tell whether every dimension is public. A term may have its own copy of one, such as "x_time"."""
    return all(str(name).removeprefix(f"{variable.name}_") in OPEN_DIMENSIONS for name in variable.dims)
