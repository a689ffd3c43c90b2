"""Converting a run of the sampler to a posterior's state, and appending a further run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesclust._problems import FitWarning
from bayesclust._progress import progress_bar
from bayesclust.bayes.settings import Backend
from bayesclust.bayes.verdict import Verdict
from bayesclust.results.facts import Facts
from bayesclust.results.groups import Groups, Pointwise, one_after_another
from bayesclust.results.quantity import Quantity
from bayesclust.results.state import State
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart, Data, KeptDraws
    from bayesclust.bayes.sampler.sampling import Trace


@dataclass(frozen=True)
class UncheckedRun:
    """A run of the sampler, before its convergence diagnostics are computed.

    Attributes
    ----------
    state
        The result's state, without diagnostics or warnings.
    groups
        Its ``posterior`` holds only the variables that a user added.
    warnings
        The counterpart's warnings.
    """

    state: State
    groups: Groups
    warnings: list[FitWarning]

    @classmethod
    def of(cls, trace: "Trace[Data]", progress: bool) -> "UncheckedRun":
        """Return the draws of one run."""
        counterpart = trace.counterpart
        compute = partial(
            pointwise_of, counterpart, trace.kept, trace.settings.chains, trace.settings.backend, progress
        )
        others = {"log_prior": trace.log_prior, "free_variables": trace.free}
        groups = Groups(trace.added, trace.statistics, Pointwise(counterpart.unit, compute), others)
        return cls(state_of(trace), groups, counterpart.sampling_warnings(trace.kept))

    def after(self, state: State, groups: Groups, places: Array) -> "UncheckedRun":
        """Append these draws to an earlier posterior's chains. `places` is each of our units' index in that one."""
        chains = state.sampler.chains
        parameters = {
            name: _joined(draws, self.state.parameters[name], chains) for name, draws in state.parameters.items()
        }
        later = self.state.sampler
        options = state.options | {"draws": state.sampler.draws + later.draws, "tune": later.tune}
        seconds = {name: spent + self.state.facts.seconds[name] for name, spent in state.facts.seconds.items()}
        facts = replace(self.state.facts, checks=state.facts.checks, seconds=seconds, discarded=state.facts.discarded)

        def pointwise() -> Array:
            return np.concatenate([groups.pointwise.values[:, :, places], self.groups.pointwise.values], axis=1)

        joined = Groups(
            one_after_another(self._earlier_added(groups), self.groups.posterior),
            one_after_another(groups.sample_stats, self.groups.sample_stats),
            Pointwise(groups.unit, pointwise),
            _joined_groups(groups.others, self.groups.others),
        )
        return UncheckedRun(
            replace(self.state, options=options, parameters=parameters, facts=facts), joined, self.warnings
        )

    def _earlier_added(self, groups: Groups) -> xr.Dataset:
        return groups.posterior[[name for name in self.groups.posterior.data_vars if name in groups.posterior]]


def state_of(trace: "Trace[Data]") -> State:
    """Return the state of a run's posterior, without diagnostics or warnings."""
    counterpart = trace.counterpart
    qualities = counterpart.qualities() if trace.pymc_model is None else [*counterpart.qualities(), "extended"]
    return State(
        kind="posterior",
        method=f"posterior ({', '.join(qualities)})",
        options=counterpart.assumptions.as_options() | asdict(trace.settings),
        parameters=counterpart.parameters(trace.kept),
        extras=counterpart.extras,
        facts=replace(
            grid_facts(counterpart),
            seconds=trace.seconds,
            discarded=[list(run) for run in trace.discarded],
            chose_length=trace.chose_length,
            priors=[list(row) for row in trace.priors],
            added=None if trace.pymc_model is None else list(map(str, trace.added.data_vars)),
        ),
    )


def verdict_of(monitored: Quantity, added: xr.Dataset, statistics: xr.Dataset) -> Verdict:
    """Return the diagnostics of the `monitored` terms, and of the variables that a user `added`."""
    values = [monitored.natural()]
    names = list(monitored.keys["term"])
    for name, variable in added.items():
        values.append(variable.to_numpy().reshape(len(values[0]), -1))
        names += [name] * values[-1].shape[1]
    return Verdict.of(np.hstack(values), names, statistics)


def grid_facts(counterpart: "Counterpart[Data]") -> Facts:
    """Return the size of the random effect's integration grid, which a result needs to rebuild it."""
    return Facts(nodes=counterpart.n_grid_nodes, half_width=counterpart.grid_half_width)


def pointwise_of(
    counterpart: "Counterpart[Data]", kept: "KeptDraws", chains: int, backend: Backend, show: bool
) -> Array:
    """Return each unit's log-likelihood, as (chains, draws, units)."""
    total = len(next(iter(kept.values())))
    with progress_bar("Pointwise log-likelihood", total, show) as update:
        return counterpart.every_pointwise(kept, backend, update).reshape(chains, total // chains, -1)


def _joined(earlier: Array, later: Array, chains: int) -> Array:
    """Join two runs' draws, in each of which the chains run one after another."""
    pairs = zip(np.split(earlier, chains), np.split(later, chains))
    return np.concatenate([draws for pair in pairs for draws in pair])


def _joined_groups(earlier: Mapping[str, xr.Dataset], later: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Join the groups that both runs have. A part of one would mislead, if an older file has other variables."""
    alike = [name for name, group in later.items() if name in earlier and set(earlier[name]) == set(group)]
    return {name: one_after_another(earlier[name], later[name]) for name in alike}
