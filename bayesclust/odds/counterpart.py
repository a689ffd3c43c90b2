"""The odds models' counterpart: the exact censored likelihood, with coefficients that are splines in log time.

With x a whitened row, the predictor is ``a + x'b + sum_k c_k (1 + x'r_k) I_k(log t)``. It rises with t for every
row in the data's convex hull, because the r_k are scaled to keep ``1 + x'r_k`` positive there.
"""

from typing import Any

import numpy as np

from bayesclust._problems import FitWarning, SamplingWarning
from bayesclust.bayes.operations import NUMBERS, TENSORS, Operations, pm, pt
from bayesclust.models import priors
from bayesclust.models.counterpart import LogTimeCounterpart, logistic_resolution
from bayesclust.odds.data import FollowUp
from bayesclust.odds.prior_columns import PriorColumns
from frequentist.arrays import Array, log_sum_exp
from frequentist.numerics.quadrature import gauss_hermite, normal_grid_for, product_rule
from frequentist.numerics.splines import log_time_basis

# Up to this size, a cluster's likelihood is a product with one logarithm, which is several times as fast.
PRODUCT_SIZE = 6
OFFSET_BINS = 6


class OddsCounterpart(LogTimeCounterpart):
    """The first random effect is summed over a grid, and any others are sampled."""

    def __init__(
        self,
        follow_up: FollowUp,
        columns: PriorColumns,
        random: Array,
        owner: Array,
        link: str,
        options: dict[str, Any],
    ) -> None:
        super().__init__(options)
        time, event, cluster = follow_up.time, follow_up.event, follow_up.cluster
        sizes = np.bincount(cluster)
        resolution = logistic_resolution(sizes.max()) / (1 if link == "logit" else 2)
        knots, centre = self._start(time, event, resolution)
        basis, slopes = log_time_basis(knots, centre, np.where(time > 0, time, np.exp(centre)))
        distinct, row = np.unique(columns.values.round(10), axis=0, return_inverse=True)
        row, plain = row.ravel(), random.shape[1] == 1 and np.ptp(random) < 1e-9
        self._columns, self._jacobian = columns, -np.bincount(cluster[event], np.log(time[event]), len(sizes))
        self.structure = {
            "link": link,
            "splines": basis.shape[1],
            "columns": distinct.shape[1],
            "means": columns.means.shape[1],
            "deviations": int(columns.deviation.sum()),
            "covariances": int(owner.max()) + 1,
            "terms": random.shape[1],
            "product": int(sizes.max()) if plain and link == "logit" and sizes.max() <= PRODUCT_SIZE else 0,
            "clusters": len(sizes) if random.shape[1] > 1 else None,
            "plain": bool(plain),
        }
        self.data |= {
            "distinct": distinct,
            "row": row,
            "basis": basis,
            "event_row": row[event],
            "event_slopes": slopes[event],
            "event": event.astype(float),
            "cluster": cluster,
            "event_cluster": cluster[event],
            "n_clusters": np.array(len(sizes)),
            # A row censored at time 0 tells nothing.
            "floor": np.where(time > 0, 0.0, -200.0),
            "means": columns.means,
            "random": random,
            "owner": owner,
            "log_slope": np.array(np.log(1.8 / np.log(time[event]).std())),
        }
        if self.structure["product"]:
            order = np.argsort(cluster, kind="stable")
            slot = np.arange(sizes.max())[:, None]
            members = order[(np.cumsum(sizes) - sizes) + np.minimum(slot, sizes - 1)]
            self.data |= {
                "members": members,
                "present": (slot < sizes).astype(float),
                "member_event": event[members] * (slot < sizes) * 1.0,
            }

    def build(self, data: dict[str, Any], scales: dict[str, Any]) -> dict[str, Any]:
        """Add the priors and the likelihood."""
        shape = self.structure
        k, p = shape["splines"], shape["columns"]
        kept = {
            "intercept": scales["intercept"] * pm.Normal("standard_intercept"),
            "slopes": priors.baseline_slopes((k,), data["log_slope"], 1.0, scales),
        }
        if p:
            size: Any = np.ones(p)
            if shape["deviations"]:
                kept["study_spread"] = pm.HalfNormal("spread", scales["study_spread"])
                size = pt.where(np.arange(p) >= p - shape["deviations"], kept["study_spread"], 1.0)
            kept["coefficients"] = scales["coefficient"] * size * pm.Normal("standard_coefficients", shape=p)
            walk = pt.concatenate(
                [scales["time_trend"] * np.ones((1, k)), scales["time_roughness"] * priors.random_walk_basis(k).T]
            )
            free = size[:, None] * (pm.Normal("standard_drift", shape=(p, k)) @ walk)
            kept["drift"] = free / (1 + (pt.maximum(-data["distinct"] @ free, 0.0) ** 8).sum(axis=0)) ** (1 / 8)
        if shape["means"]:
            kept["cluster_means"] = scales["coefficient"] * pm.Normal("standard_cluster_means", shape=shape["means"])
        if self.effects:
            kept["root"] = priors.covariance_root(shape["covariances"], shape["terms"], scales)
        if self.effects == "dp":
            kept |= priors.dirichlet_mixture(scales)
        eta, log_slope = self._predictor(TENSORS, data, kept)
        if self.effects and shape["terms"] > 1:
            others = pm.Normal("other_effects", shape=(shape["clusters"], shape["terms"] - 1))
            eta = eta + (self._loading(data, kept)[:, 1:] * others[data["cluster"]]).sum(axis=1)
        pm.Potential("likelihood", self._clusters(TENSORS, data, kept, eta).sum() + log_slope.sum())
        return kept

    def _predictor(self, ops: Operations, data: dict[str, Any], values: dict[str, Any]) -> tuple[Any, Any]:
        """Return each row's predictor at its own time, and the log of its slope in log time for each event."""
        eta = values["intercept"] + data["floor"] + data["basis"] @ values["slopes"]
        slope = data["event_slopes"] @ values["slopes"]
        if "drift" in values:
            extra = data["distinct"] @ (values["drift"] * values["slopes"][None, :])
            eta = (
                eta
                + (data["distinct"] @ values["coefficients"])[data["row"]]
                + (extra[data["row"]] * data["basis"]).sum(axis=1)
            )
            slope = slope + (extra[data["event_row"]] * data["event_slopes"]).sum(axis=1)
        if "cluster_means" in values:
            eta = eta + (data["means"] @ values["cluster_means"])[data["cluster"]]
        return eta, ops.xp.log(ops.xp.maximum(slope, 1e-300))

    def _loading(self, data: dict[str, Any], values: dict[str, Any]) -> Any:
        if self.structure["covariances"] == 1:
            return data["random"] @ values["root"][0]
        return (data["random"][:, :, None] * values["root"][data["owner"]]).sum(axis=1)

    def _clusters(self, ops: Operations, data: dict[str, Any], values: dict[str, Any], eta: Any) -> Any:
        """Return each cluster's log-likelihood, less the log slopes."""
        xp, shape, event = ops.xp, self.structure, data["event"][:, None]
        nodes, weights = priors.effect_grid(ops, data["nodes"], values) if self.effects else (np.zeros(1), np.ones(1))
        if not self.effects:
            shift = 0.0
        elif shape["plain"] and shape["covariances"] == 1:
            shift = values["root"][0, 0, 0] * nodes[None, :]
        else:
            loading = self._loading(data, values)[:, 0]
            shift = (loading[data["members"][0]] if shape["product"] else loading)[:, None] * nodes[None, :]
        if self.effects and shape["product"]:
            frailty, product, outside = xp.exp(shift), 1.0, 0.0
            for slot in range(shape["product"]):
                own, had_event = eta[data["members"][slot]], data["member_event"][slot]
                odds = (xp.exp(own) * data["present"][slot])[:, None] * frailty
                flag = had_event[:, None]
                product = product * (1 - flag + flag * frailty) / ((1 + odds) * (1 + flag * odds))
                outside = outside + had_event * own
            return xp.log(product @ weights) + outside
        total = eta[:, None] + shift
        rows = event * total - (
            (1 + event) * ops.softplus(total) if shape["link"] == "logit" else xp.exp(xp.minimum(total, 100.0))
        )
        return ops.log_sum_exp(ops.group_sum(rows, data["cluster"], data["n_clusters"]) + xp.log(weights)[None, :])

    def pointwise(self, draw: dict[str, Array]) -> Array:
        """Return each cluster's log density on the scale of time."""
        data, others = self.data, (self.structure["terms"] - 1) * bool(self.effects)
        eta, log_slope = self._predictor(NUMBERS, data, draw)
        constant = self._jacobian + np.bincount(data["event_cluster"], log_slope, len(self._jacobian))
        if not others:
            return self._clusters(NUMBERS, data, draw, eta) + constant
        loading = self._loading(data, draw)[:, 1:]
        rule = normal_grid_for(float(np.abs(loading).max()), 2 * self._resolution, 5.0)
        nodes, weights = product_rule([rule]) if others == 1 else gauss_hermite(11 - 2 * others, others)
        shifts = nodes @ loading.T
        given = np.array([self._clusters(NUMBERS, data, draw, eta + shift) for shift in shifts])
        return log_sum_exp(given + np.log(weights)[:, None], axis=0) + constant

    def _grid_sd(self, kept: dict[str, Array]) -> Array:
        rows = np.unique(self.data["random"], axis=0)[:: max(1, len(self.data["random"]) // 2000)]
        return np.quantile(np.abs(kept["root"][..., 0] @ rows.T), 0.99, axis=2).max(axis=1)

    def doubts(self, kept: dict[str, Array]) -> list[FitWarning]:
        """Warn of an effect so large that its law, more than the data, sets the conditional coefficients."""
        found = super().doubts(kept)
        if self.effects and (sd := np.median(kept["root"][:, :, 0, 0], axis=0).max()) > 4:
            found.append(
                SamplingWarning(
                    f"The cluster effect's sd is {sd:.1f}: members of a cluster nearly always agree. Conditional"
                    " effects then depend strongly on the effect's law and prior; report marginal risks from"
                    " predict()."
                )
            )
        return found

    def parameters(self, kept: dict[str, Array]) -> dict[str, Array]:
        """Return the user's coefficients as a level, and a shape that multiplies the I-splines."""
        count, k = kept["slopes"].shape
        level = np.column_stack([kept["intercept"], kept.get("coefficients", np.zeros((count, 0)))])
        drift = np.concatenate([np.ones((count, 1, k)), kept.get("drift", np.zeros((count, 0, k)))], axis=1)
        shape = (drift * kept["slopes"][:, None]).swapaxes(1, 2)
        found = {
            name: values
            for name, values in kept.items()
            if name not in ("intercept", "slopes", "coefficients", "drift")
        }
        if "cluster_means" in kept:
            means = self._columns.means[:: max(1, len(self._columns.means) // 2000)]
            offsets = np.sort(np.tile(kept["cluster_means"] @ means.T, OFFSET_BINS), axis=1).reshape(
                count, OFFSET_BINS, -1
            )
            found |= {"offsets": offsets.mean(axis=2), "offset_variance": offsets.var(axis=2).mean(axis=1)}
        return {"level": level @ self._columns.to_user.T, "shape": shape @ self._columns.to_user.T, **found}
