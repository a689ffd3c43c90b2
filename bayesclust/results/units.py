"""Matching units between posteriors, or between a posterior and its data in another order.

A unit is a cluster, a subject or a row: whatever has a pointwise log-likelihood. A posterior keeps several orderings of
its units, each with a hash of their outcomes in that order. If two posteriors' hashes agree, that ordering matches
their units. A default file holds neither the orderings nor the log-likelihood.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesclust.data.encoding import Encoding
from bayesclust.results.state import State
from frequentist.arrays import Array

_ORDER_PREFIX = "units by "


@dataclass(frozen=True)
class UnitOrder:
    """An `order` of the units' indices, and a `digest` of the units in that order."""

    order: Array
    digest: str


def unit_orders_of(encoding: Encoding) -> dict[str, UnitOrder]:
    """Return the orderings of a model's units, the most reliable first."""
    outcomes = encoding.unit_outcomes()
    labels = np.array([str(label) for label in encoding.unit_labels])
    by_label = np.lexsort([outcomes, labels])
    found = {"label": UnitOrder(by_label, _digest(outcomes[by_label], repr(labels[by_label].tolist())))}
    if np.array_equal(encoding.unit_of_row, np.arange(len(outcomes))):
        # Rows that agree in every column of a model are interchangeable in it.
        by_content = encoding.table.content_order()
        found["content"] = UnitOrder(by_content, _digest(outcomes[by_content], encoding.table.fingerprint()))
    if len(np.unique(outcomes)) == len(outcomes):
        by_outcome = np.argsort(outcomes)
        found["outcome"] = UnitOrder(by_outcome, _digest(outcomes[by_outcome]))
    found["position"] = UnitOrder(np.arange(len(outcomes)), _digest(outcomes))
    return found


def _digest(outcomes: Array, beside: str = "") -> str:
    return hashlib.sha256(outcomes.astype("<u8").tobytes() + beside.encode()).hexdigest()


def with_unit_orders(state: State, unit_orders: dict[str, UnitOrder]) -> State:
    """Return a posterior's state, with these orderings stored in it."""
    orders = {_ORDER_PREFIX + name: unit_order.order for name, unit_order in unit_orders.items()}
    digests = {name: unit_order.digest for name, unit_order in unit_orders.items()}
    return replace(state, extras=state.extras | orders, facts=replace(state.facts, units=digests))


def without_unit_orders(state: State) -> State:
    """Return the state without its orderings of the units."""
    extras = {name: values for name, values in state.extras.items() if not name.startswith(_ORDER_PREFIX)}
    return replace(state, extras=extras, facts=replace(state.facts, units={}))


def stored_unit_orders(state: State) -> dict[str, UnitOrder]:
    """Return the orderings that a state holds. A file may have none."""
    digests = state.facts.units
    return {name: UnitOrder(state.extras[_ORDER_PREFIX + name], digest) for name, digest in digests.items()}


def paired(posteriors: Sequence[dict[str, UnitOrder]]) -> list[Array] | None:
    """Return an order of each posterior's units that matches them across posteriors, or None if none does."""
    for name, first in posteriors[0].items():
        if all(name in unit_orders and unit_orders[name].digest == first.digest for unit_orders in posteriors):
            return [unit_orders[name].order for unit_orders in posteriors]
    return None
