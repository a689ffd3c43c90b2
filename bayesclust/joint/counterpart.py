"""The joint model's counterpart: sampled effects, and a spline for each stratum's baseline hazard."""

import itertools
from typing import Any

import numpy as np

from bayesclust._problems import DataError
from bayesclust.bayes.operations import TENSORS, pm, pt
from bayesclust.joint.transport import lower_inverse, pilot_approximation, transported
from bayesclust.models import priors
from bayesclust.models.counterpart import Counterpart
from frequentist.arrays import Array, group_sum
from frequentist.joint.data import Cohort, Parameters, RiskSets
from frequentist.joint.effects import working_rule
from frequentist.joint.families import FAMILIES
from frequentist.numerics.covariance import invert_each
from frequentist.numerics.quadrature import lagrange_basis, unit_gauss
from frequentist.numerics.splines import monotone_basis

TIME_NODES = 8


def _hazard_weights(cohort: Cohort, knots: Array, end: Array, count: int) -> Array:
    """Return intervals by time nodes by splines: the integral of each spline's hazard times each node's polynomial."""
    nodes, weights = unit_gauss(count // 2 + 2)
    found = np.zeros((len(cohort.stop), count, len(knots) + 1))
    span = np.maximum(end, 1e-300)[cohort.row_subject, None]
    for left, right in itertools.pairwise(knots):
        start, stop = np.clip(cohort.start, left, right), np.clip(cohort.stop, left, right)
        times = start[:, None] + (stop - start)[:, None] * nodes
        hazards = (
            monotone_basis(knots, times.ravel())[1].reshape(*times.shape, -1)
            * ((stop - start)[:, None] * weights)[:, :, None]
        )
        found += lagrange_basis(np.minimum(times / span, 1.0), count).swapaxes(1, 2) @ hazards
    return found


class JointCounterpart(Counterpart):
    """Under a Dirichlet process the first effect has the mixture's law, and the others are normal given it."""

    unit = "subject"

    def __init__(self, cohort: Cohort, risk_sets: RiskSets, outcome_unit: float, options: dict[str, Any]) -> None:
        super().__init__(options)
        n, event = cohort.n_subjects, cohort.event
        end = np.zeros(n)
        np.maximum.at(end, cohort.row_subject, cohort.stop)
        inner = np.quantile(cohort.stop[event], np.linspace(0, 1, self.priors["baseline_splines"] - 1)[1:-1])
        knots = np.unique([0.0, *inner, end.max()])
        count = TIME_NODES if len(risk_sets.node_shapes) > 1 and self.effects else 1
        shapes = cohort.shapes((end[:, None] * unit_gauss(count)[0]).ravel()).reshape(n, count, -1)
        if count > 1:
            probe = np.linspace(0, 1, 50)
            exact, coarse = cohort.shapes(end.max() * probe), cohort.shapes(end.max() * unit_gauss(count)[0])
            if (np.abs(lagrange_basis(probe, count) @ coarse - exact) > 0.01 * np.ptp(exact, axis=0) + 1e-9).any():
                raise DataError(
                    "The posterior needs the hazard's random terms to be smooth in time. Leave steps and kinks out of"
                    " association=."
                )
        self._cohort, self._shapes, self.extras = cohort, shapes, {"knots": knots}
        self._jacobian = -np.bincount(cohort.subject, minlength=n) * np.log(outcome_unit)
        level = cohort.family.link(cohort.outcome.sum() / cohort.trials.sum())
        typical = np.linalg.lstsq(cohort.fixed, np.ones(len(cohort.fixed)), rcond=None)[0]
        self.data = {
            "subject": cohort.subject,
            "outcome": cohort.outcome,
            "trials": cohort.trials,
            "fixed": cohort.fixed,
            "random": cohort.random.T,
            "beta_mean": level * typical,
            "beta_sd": np.where(np.abs(typical) > 0.99, self.priors["intercept"], self.priors["coefficient"]),
            "row_subject": cohort.row_subject,
            "covariates": cohort.covariates,
            "stratum": cohort.stratum,
            "weights": _hazard_weights(cohort, knots, end, count),
            "event_stratum": cohort.stratum[event],
            "event_hazards": monotone_basis(knots, cohort.stop[event])[1],
            "event_covariates": event @ cohort.covariates,
            "event_design": cohort.event_design.T,
            "shapes": (cohort.factors[:, None] * shapes)[cohort.row_subject].transpose(2, 0, 1),
            "log_rate": np.array(np.log(event.sum() / (cohort.stop - cohort.start).sum())),
        }
        if self.effects:
            self._pilot, approximation = pilot_approximation(cohort, risk_sets)
            self.data |= approximation
        self.structure = {
            "family": next(name for name, family in FAMILIES.items() if family.moments is cohort.family.moments),
            "subjects": n,
            "fixed": cohort.fixed.shape[1],
            "covariates": cohort.covariates.shape[1],
            "time_nodes": count,
            "associated": cohort.associated.tolist(),
            "strata": int(cohort.stratum.max()) + 1,
            "splines": len(knots) + 1,
        }

    def sampler_defaults(self) -> dict[str, Any]:
        """Sampled effects mix more slowly than a grid, and a mixture's narrow components need smaller steps."""
        if self.effects == "dp":
            return {"draws": 3000, "target_accept": 0.98}
        return super().sampler_defaults() | ({"draws": 2000} if self.effects else {})

    def build(self, data: dict[str, Any], scales: dict[str, Any]) -> dict[str, Any]:
        """Add the priors and the likelihood."""
        shape, kept = self.structure, self._priors(data, scales)
        eta = data["fixed"] @ kept["beta"]
        exposure, total = self._baseline_terms(data, kept)
        if self.effects:
            effects, log_risk = self._effects(data, kept), pt.zeros((1, 1))
            eta = eta + sum(data["random"][a] * effect[data["subject"]] for a, effect in enumerate(effects))
            for place, a in enumerate(np.flatnonzero(shape["associated"])):
                scaled = kept["psi"][place] * effects[a]
                log_risk = log_risk + scaled[data["row_subject"]][:, None] * data["shapes"][a]
                total = total + scaled @ data["event_design"][a]
            exposure = exposure * pt.exp(log_risk)
        if shape["family"] == "normal":
            total = total - ((data["outcome"] - eta) ** 2 / kept["dispersion"] + pt.log(kept["dispersion"])).sum() / 2
        else:
            cumulant = pt.exp(eta) if shape["family"] == "poisson" else pt.softplus(eta)
            total = total + (data["outcome"] * eta - data["trials"] * cumulant).sum()
        # Interpolation weights can be negative, and far from the posterior their sum could be too.
        pm.Potential("likelihood", total - pt.maximum(exposure.sum(axis=1), 0.0).sum())
        return kept

    def _priors(self, data: dict[str, Any], scales: dict[str, Any]) -> dict[str, Any]:
        shape = self.structure
        kept = {
            "beta": data["beta_mean"] + data["beta_sd"] * pm.Normal("standard_beta", shape=shape["fixed"]),
            "slopes": priors.baseline_slopes((shape["strata"], shape["splines"]), data["log_rate"], 1.5, scales),
        }
        if shape["covariates"]:
            kept["gamma"] = scales["hazard_coefficient"] * pm.Normal("standard_gamma", shape=shape["covariates"])
        if self.effects:
            kept["root"] = priors.covariance_root(1, len(shape["associated"]), scales)[0]
            if len(associated := np.flatnonzero(shape["associated"])):
                # The log hazard ratio per sd stays identified as the sd shrinks; psi does not.
                per_sd = scales["hazard_coefficient"] * pm.Normal("standard_association", shape=len(associated))
                kept["psi"] = per_sd / pt.sqrt((kept["root"][associated] ** 2).sum(axis=1))
        if self.effects == "dp":
            kept |= priors.dirichlet_mixture(scales)
        if shape["family"] == "normal":
            kept["dispersion"] = pm.Gamma("residual_sd", scales["effect_sd_shape"], scales["effect_sd_rate"]) ** 2
        return kept

    def _baseline_terms(self, data: dict[str, Any], kept: dict[str, Any]) -> tuple[Any, Any]:
        """Return the exposure by interval and time node, and the events' total log hazard, with effects at zero."""
        shape = self.structure
        if shape["strata"] == 1:
            flat = data["weights"].reshape((-1, shape["splines"])) @ kept["slopes"][0]
            exposure, hazard = flat.reshape((-1, shape["time_nodes"])), data["event_hazards"] @ kept["slopes"][0]
        else:
            exposure = (data["weights"] * kept["slopes"][data["stratum"]][:, None, :]).sum(axis=2)
            hazard = (data["event_hazards"] * kept["slopes"][data["event_stratum"]]).sum(axis=1)
        if "gamma" not in kept:
            return exposure, pt.log(hazard).sum()
        relative_risk = pt.exp(data["covariates"] @ kept["gamma"])[:, None]
        return exposure * relative_risk, pt.log(hazard).sum() + data["event_covariates"] @ kept["gamma"]

    def _effects(self, data: dict[str, Any], kept: dict[str, Any]) -> list[Any]:
        size, root = len(self.structure["associated"]), kept["root"]
        standard, inverse = (
            pm.Normal("standard_effects", shape=(size, self.structure["subjects"])),
            lower_inverse(root, size),
        )
        effects, log_jacobian = transported(pt, data, kept["beta"], inverse, standard)
        white: list[Any] = [sum(inverse[a][k] * effects[k] for k in range(a + 1)) for a in range(size)]
        density: list[Any] = [-(value**2).sum() / 2 for value in white]
        if self.effects == "dp":
            distance = (white[0][:, None] - kept["dp_means"][None, :]) / kept["dp_sd"]
            density[0] = TENSORS.log_sum_exp(
                pt.log(kept["dp_weights"] / kept["dp_sd"] + 1e-200)[None, :] - distance**2 / 2
            ).sum()
        scale = self.structure["subjects"] * sum(pt.log(root[a, a]) for a in range(size))
        # The last term cancels the standard normal that declares the variable.
        pm.Potential("effects_prior", sum(density) - scale + log_jacobian + (standard**2).sum() / 2)
        return effects

    def _unpack(self, draw: dict[str, Array]) -> Parameters:
        associated = self._cohort.associated
        covariance = draw["root"] @ draw["root"].T if self.effects else 1e-10 * np.eye(len(associated))
        gamma, psi = draw.get("gamma", np.zeros(0)), draw.get("psi", np.zeros(associated.sum()))
        return Parameters(draw["beta"], gamma, psi, covariance, float(draw.get("dispersion", 1.0)))

    def pointwise(self, draw: dict[str, Array]) -> Array:
        """Return each subject's log-likelihood, by adaptive quadrature."""
        cohort, data, now = self._cohort, self.data, self._unpack(draw)
        log_risk = cohort.covariates @ now.gamma
        by_row = np.einsum("rmk,rk->rm", data["weights"], draw["slopes"][cohort.stratum]) * np.exp(log_risk)[:, None]
        subjects = cohort.given(now, group_sum(by_row, cohort.row_subject, cohort.n_subjects), self._shapes)
        centre = np.zeros(cohort.factors.shape)
        if self.effects:
            spread = invert_each(data["curvature"].transpose(2, 0, 1) + subjects.precision)
            centre = np.einsum("nab,bn->na", spread, data["pull"] - data["cross"] @ now.beta)
        centre, spread = subjects.modes(centre, tolerance=0.3)
        shape = (draw["dp_weights"], draw["dp_means"], float(draw["dp_sd"])) if self.effects == "dp" else None
        nodes = subjects.integrate(centre, spread, working_rule(len(now.covariance), shape is not None), shape)
        at_event = (
            np.log((data["event_hazards"] * draw["slopes"][data["event_stratum"]]).sum(axis=1)) + log_risk[cohort.event]
        )
        return (
            nodes.log_marginal
            + np.bincount(cohort.row_subject[cohort.event], at_event, cohort.n_subjects)
            + self._jacobian
        )

    def parameters(self, kept: dict[str, Array]) -> dict[str, Array]:
        """Return the draws as the fit's vector of parameters, the baseline's coefficients, and any mixture."""
        draws = ({name: values[d] for name, values in kept.items()} for d in range(len(kept["beta"])))
        theta = np.array([self._unpack(draw).vector(self._cohort.family.has_dispersion) for draw in draws])
        return {"theta": theta} | {
            name: values for name, values in kept.items() if name == "slopes" or name.startswith("dp_")
        }
