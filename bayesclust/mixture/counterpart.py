"""The mixture transformation model's counterpart: H is a monotone spline in log time, and subgroups are summed out."""

from typing import Any

import numpy as np

from bayesclust.bayes.operations import NUMBERS, TENSORS, Operations, pm
from bayesclust.mixture.law_graphs import law_data, log_law
from bayesclust.models import priors
from bayesclust.models.counterpart import LogTimeCounterpart
from frequentist.arrays import Array
from frequentist.mixture.laws import mixture_quantile
from frequentist.mixture.sample import Sample
from frequentist.numerics.splines import log_time_basis
from frequentist.survival.kaplan_meier import kaplan_meier


class MixtureCounterpart(LogTimeCounterpart):
    """Priors are in units of the errors' spread, so that they mean the same under any law."""

    def __init__(self, sample: Sample, cluster: Array | None, options: dict[str, Any]) -> None:
        super().__init__(options)
        self.unit = "row" if cluster is None else "cluster"
        cluster = np.arange(len(sample.outcome.time)) if cluster is None else cluster
        quartiles, one = np.array([0.25, 0.75]), np.ones(1)
        widths = np.array([np.ptp(mixture_quantile([law], one, quartiles)) for law in sample.laws]) / 1.35
        shares, sizes = sample.membership.mean(axis=0), np.bincount(cluster)
        spread = float(shares @ widths)
        knots, centre = self._start(
            sample.outcome.time, sample.outcome.event, widths.min() * min(0.45, 1.2 / np.sqrt(sizes.max()))
        )
        risk = np.clip(
            1 - kaplan_meier(sample.outcome).at(np.exp(centre)),
            1e-3,
            0.9,
        )
        self.data |= {
            "spread": np.array(spread),
            "typical": mixture_quantile(sample.laws, shares, risk[None]).reshape(()),
            "log_slope": np.array(np.log(1.1 * spread / np.log(sample.outcome.time[sample.outcome.event]).std())),
            "maps": sample.maps,
            "n_clusters": np.array(len(sizes)),
        }
        forms = []
        for j, law in enumerate(sample.laws):
            form, arrays = law_data(law)
            forms.append(form)
            self.data |= {f"law{j}_{name}": values for name, values in arrays.items()}
        kinds = {
            "event": (sample.outcome.time, sample.outcome.event),
            "censored": (sample.outcome.time, sample.outcome.censored & (sample.outcome.time > 0)),
        }
        if sample.outcome.entry is not None:
            kinds["entry"] = (sample.outcome.entry, sample.outcome.entry > 0)
        kinds = {kind: pair for kind, pair in kinds.items() if pair[1].any()}
        for kind, (time, rows) in kinds.items():
            basis, slopes = log_time_basis(knots, centre, time[rows])
            self.data |= {
                f"{kind}_basis": basis,
                f"{kind}_slopes": slopes,
                f"{kind}_design": sample.design[rows],
                f"{kind}_cluster": cluster[rows],
                f"{kind}_membership": np.log(np.maximum(sample.membership[rows].T, 1e-300)),
            }
        self._jacobian = -np.bincount(
            cluster[sample.outcome.event], np.log(sample.outcome.time[sample.outcome.event]), len(sizes)
        )
        self.structure = {
            "laws": forms,
            "kinds": list(kinds),
            "splines": len(knots) + 1,
            "columns": sample.maps.shape[2],
        }

    def build(self, data: dict[str, Any], scales: dict[str, Any]) -> dict[str, Any]:
        """Add the priors and the likelihood."""
        spread = data["spread"]
        kept = {
            "intercept": data["typical"] + spread * scales["intercept"] * pm.Normal("standard_intercept"),
            "slopes": priors.baseline_slopes((self.structure["splines"],), data["log_slope"], 1.0, scales),
        }
        if self.structure["columns"]:
            kept["coefficients"] = (
                2 * spread * scales["coefficient"] * pm.Normal("standard_coefficients", shape=self.structure["columns"])
            )
        if self.effects:
            kept["root"] = priors.covariance_root(1, 1, scales, spread / 1.6)
        if self.effects == "dp":
            kept |= priors.dirichlet_mixture(scales)
        log_slope = TENSORS.xp.log(data["event_slopes"] @ kept["slopes"]).sum()
        if self.effects:
            pm.Potential("likelihood", self._clusters(TENSORS, data, kept).sum() + log_slope)
        else:
            rows = [
                (-1 if kind == "entry" else 1) * self._rows(TENSORS, data, kept, kind, None).sum()
                for kind in self.structure["kinds"]
            ]
            pm.Potential("likelihood", sum(rows) + log_slope)
        return kept

    def _rows(self, ops: Operations, data: dict[str, Any], values: dict[str, Any], kind: str, shift: Any) -> Any:
        """Return the rows' log density or survival; with a `shift`, rows by its nodes."""
        level, terms = values["intercept"] + data[f"{kind}_basis"] @ values["slopes"], []
        for j, form in enumerate(self.structure["laws"]):
            u = (
                level + data[f"{kind}_design"] @ (data["maps"][j] @ values["coefficients"])
                if "coefficients" in values
                else level
            )
            law = {name.removeprefix(f"law{j}_"): array for name, array in data.items() if name.startswith(f"law{j}_")}
            prior = data[f"{kind}_membership"][j]
            if shift is not None:
                u, prior = u[:, None] + shift[None, :], prior[:, None]
            terms.append(log_law(ops, form, law, u, kind == "event") + prior)
        return ops.log_add(terms)

    def _clusters(self, ops: Operations, data: dict[str, Any], values: dict[str, Any]) -> Any:
        nodes, weights = priors.effect_grid(ops, data["nodes"], values) if self.effects else (np.zeros(1), np.ones(1))
        shift, log_weights = values["root"][0, 0, 0] * nodes if self.effects else nodes, ops.xp.log(weights)[None, :]
        sums = {
            kind: ops.group_sum(self._rows(ops, data, values, kind, shift), data[f"{kind}_cluster"], data["n_clusters"])
            for kind in self.structure["kinds"]
        }
        # A family is seen only if all its members reached their entry, which says something about its effect.
        selection = ops.log_sum_exp(sums.pop("entry") + log_weights) if "entry" in sums else 0.0
        return ops.log_sum_exp(sum(sums.values()) + log_weights) - selection

    def pointwise(self, draw: dict[str, Array]) -> Array:
        """Return each cluster's, or row's, log density on the scale of time."""
        log_slope = np.bincount(
            self.data["event_cluster"], np.log(self.data["event_slopes"] @ draw["slopes"]), len(self._jacobian)
        )
        return self._clusters(NUMBERS, self.data, draw) + log_slope + self._jacobian

    def parameters(self, kept: dict[str, Array]) -> dict[str, Array]:
        """Return the draws, whose coefficients are in the fit's coordinates already."""
        return {"coefficients": np.zeros((len(kept["slopes"]), 0))} | kept
