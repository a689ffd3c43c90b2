"""Fits and posteriors of the joint model: where their baseline hazards come from."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesclust.data.outcome import align
from bayesclust.joint.prediction import JointResult
from bayesclust.models.fit import Fit
from bayesclust.models.posterior import Posterior, draw_effects
from bayesclust.results import hypotheses
from bayesclust.results.quantity import Draws, Quantity
from bayesclust.results.state import between_knots
from frequentist.arrays import Array, rows_by_group
from frequentist.joint.time_basis import time_basis
from frequentist.numerics.covariance import from_triangle
from frequentist.numerics.splines import monotone_basis

# A posterior's smooth baseline is cut into this many steps, each of constant hazard.
MESH_CELLS = 400


class JointFit(JointResult, Fit):
    """A fit of `JointModel`. Its cumulative baseline hazard is a step function."""

    def _estimand(self) -> str:
        return "conditional"

    def _run_facts(self) -> dict[str, str]:
        return self._convergence_facts() | self._error_facts(
            f"Louis's information, {self._state.facts['nodes']} quadrature nodes a random term"
        )

    def _jumps(self, draws: Draws) -> Array:
        extras, stratum = self._state.extras, self._model._risk_sets.stratum
        cumulative = np.exp(between_knots(draws["levels"], extras["knots"], extras["levels"], np.arange(len(stratum))))
        return np.hstack(
            [np.diff(np.maximum.accumulate(cumulative[:, own], axis=1), prepend=0.0) for own in rows_by_group(stratum)]
        )

    def _position(self, stratum: Array, times: Array) -> Array:
        risk_sets = self._model._risk_sets
        with np.errstate(invalid="ignore"):
            return risk_sets.passed(stratum, align(np.minimum(times, 1e300), np.unique(risk_sets.times))).astype(float)

    def _time_basis(self) -> tuple[Array, Array]:
        return self._model._risk_sets.weights, self._model._risk_sets.node_shapes

    def _likelihood_ratio(self) -> dict[str, Any]:
        cohort = self._model._data.cohort
        found, _, null = self._model._refit(replace(cohort, associated=np.zeros_like(cohort.associated)), self._state)
        return hypotheses.likelihood_ratio(
            self.log_likelihood, null if found.converged else np.nan, int(cohort.associated.sum())
        )


class JointPosterior(JointResult, Posterior):
    """A posterior of `JointModel`. Its baseline hazard is smooth."""

    @property
    def _mesh(self) -> Array:
        return np.interp(
            np.linspace(0, 1, MESH_CELLS + 1), np.linspace(0, 1, len(knots := self._state.extras["knots"])), knots
        )

    def _jumps(self, draws: Draws) -> Array:
        steps = np.diff(monotone_basis(self._state.extras["knots"], self._mesh)[0], axis=0)
        return (draws["slopes"] @ steps.T).reshape(len(draws), -1)

    def _position(self, stratum: Array, times: Array) -> Array:
        return stratum * MESH_CELLS + np.interp(times, self._mesh, np.arange(MESH_CELLS + 1))

    def _time_basis(self) -> tuple[Array, Array]:
        data, mesh = self._model._data, self._mesh
        basis = time_basis((mesh[1:] + mesh[:-1]) / 2, data.shapes)
        return np.tile(basis.weights, (len(data.strata), 1)), data.shapes(basis.nodes)

    def _covariances(self, draws: Draws) -> Array:
        return from_triangle(draws["theta"][:, self._template.slices()[3]])

    def _effect_sd(self) -> Array:
        data = self._model._data
        return np.sqrt(self._covariances(self._draws)[:, 0, 0]) * data.unit / data.random_scale[0]

    def _also_monitored(self) -> list[Quantity]:
        hazard, data = self._baseline(self._default_times()[::3], at_zero=False), self._model._data
        stratum = hazard.keys.get("stratum", "")
        names = "average_cumulative_hazard" + (stratum if isinstance(stratum, str) else "_" + stratum.astype(str))
        found = [hazard.derived(hazard.keys[["time"]].assign(term=names), hazard.values)]
        if self._has_effects and data.associated.any():
            every = self._coefficients()
            psi = every.select(every.keys["part"] == "association")
            sd = np.sqrt(np.einsum("daa->da", self._covariances(self._draws))) * data.unit / data.random_scale
            found.append(
                psi.derived(psi.keys.assign(term=psi.keys["term"] + "_per_sd"), psi.values * sd[:, data.associated])
            )
        return found

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        cohort = self._model._data.cohort.take(rows)
        is_last = np.append(np.diff(cohort.row_subject) > 0, True)
        cohort = replace(cohort, stop=np.where(is_last, np.inf, cohort.stop))
        clock, risk = self._clock(cohort, np.tile(grid, (len(rows), 1))), []
        standard = draw_effects(draws, len(rows), len(cohort.associated), rng)
        for theta, jumps, effects in zip(draws["theta"], self._jumps(draws), standard):
            parameters = self._template.like(theta)
            exposure = clock.exposure(cohort, parameters.gamma, jumps)
            loading = cohort.given(parameters, exposure[:, 0], clock.node_shapes).loading
            exponent = np.einsum("nma,na->nm", loading, effects @ np.linalg.cholesky(parameters.covariance).T)
            risk.append(-np.expm1(-np.einsum("ntm,nm->nt", exposure, np.exp(np.minimum(exponent, 200.0))).clip(0)))
        return np.array(risk)
