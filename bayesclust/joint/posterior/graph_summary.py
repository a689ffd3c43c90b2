"""The terms of a joint model's summary, as expressions in its PyMC model."""

import numpy as np
import pandas as pd

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.tensors import pt
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict import estimates
from bayesclust.joint.predict.group_effects import GROUP_SIZES, group_blocks
from bayesclust.results.quantity import join_keys, visible


def reported_terms(encoding: JointEncoding, values: Values) -> tuple[pd.DataFrame, Tensor]:
    """Return the keys of every term but the smooths' coefficients, and their values in the user's units."""
    codings = [marker.coding for marker in encoding.markers]
    parts = []
    if "beta" in values:
        spans = encoding.cohort.layout.markers
        beta = [own.beta_to_user(values["beta"][span.beta]) for own, span in zip(codings, spans) if own.fixed.names]
        parts.append((estimates.marker_keys(encoding), pt.concatenate(beta)))
    if encoding.hazard.design.names:
        parts.append((estimates.hazard_keys(encoding), encoding.hazard.gamma_to_user(values["gamma"]).ravel()))
    if "alpha" in values:
        parts.append(
            (estimates.association_keys(encoding), (values["alpha"] * encoding.association.alpha_unit).ravel())
        )
    for block in group_blocks(encoding):
        root = pt.set_subtensor(
            pt.zeros(block.is_free.shape)[np.nonzero(block.is_free)],
            values[GROUP_SIZES][block.sizes.start : block.sizes.stop],
        )
        sds = pt.sqrt((root**2).sum(axis=1))
        correlations = [
            (root[one] @ root[other] / (sds[one] * sds[other]))[None] for one, other in block.correlated_pairs
        ]
        parts.append((block.variance_keys, pt.concatenate([sds * block.unit, *correlations])))
    if "root" in values:
        covariance = values["root"] @ values["root"].T
        sds = pt.sqrt((values["root"] ** 2).sum(axis=1))
        parts.append((estimates.sd_keys(encoding), sds * encoding.effect_unit))
        first, second = estimates.correlated_pairs(encoding)
        if len(first):
            parts.append((estimates.correlation_keys(encoding), (covariance / pt.outer(sds, sds))[first, second]))
    if "phi" in values:
        phi = [
            own.to_user(pt, values["phi"][place], marker.coding.unit)
            for place, (marker, own) in enumerate(encoding.ancillary)
        ]
        parts.append((estimates.ancillary_keys(encoding), pt.stack(phi)))
    if not parts:
        return pd.DataFrame(), None

    keys = join_keys([own for own, _ in parts])
    smooths = [label for design in encoding.designs.values() for label in design.curves]
    shown = np.flatnonzero(~keys.reindex(columns=["_term"])["_term"].isin(smooths))
    return visible(keys.iloc[shown]), pt.concatenate([vector for _, vector in parts])[shown]
