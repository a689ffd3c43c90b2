"""What a fit keeps of its penalised terms: their sizes, each curve's smoothness, and the groups' sds."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayesclust._types import Json
from bayesclust.data.formula.time_varying import TimeVarying
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit.sd_intervals import CRITICAL_Z, whole_range
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import estimates
from bayesclust.joint.predict.group_effects import GROUP_SIZES, group_blocks
from bayesclust.results.hypotheses import TestResult
from bayesclust.results.intervals import Profile, rows_with
from bayesclust.results.smoothness import Smoothness
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.sd_profile import sd_profile
from frequentist.joint.sizes import zero_sd_test
from frequentist.penalised import Sized

# A correlation this near to 1 or -1 is on the boundary, where its Wald interval has no width.
NEARLY_ONE = 0.999


def cohort_as_fitted(encoding: JointEncoding, state: State) -> Cohort:
    """Return the cohort under a fit's own likelihood, and at its sizes."""
    cohort = replace(encoding.cohort, has_whole_intervals=FitOptions.of(state).whole_intervals)
    if not cohort.penalised:
        return cohort
    return replace(cohort.at_sizes(state.extras["sizes"]), tangent=state.extras["tangent"])


def group_sizes(cohort: Cohort) -> Array:
    """Return the free entries of the groups' roots, which are the last of the sizes."""
    return np.concatenate([np.zeros(0), *(term.sizes for term in cohort.penalised if term.is_of_groups)])


def with_penalties(encoding: JointEncoding, state: State, sized: Sized) -> State:
    """Return a fit's `state` with its sizes. The `encoding`'s cohort is the one that was fitted.

    The groups' sizes are parameters, which follow theta and are about independent of the others.
    """
    cohort = encoding.cohort
    extras = {"sizes": sized.sizes, "tangent": cohort.tangent_in_theta[cohort.layout.root.start :]}
    if not encoding.has_groups:
        return replace(state, extras=state.extras | extras)

    tests = [
        zero_sd_test(sized, block.number, term) for block in group_blocks(encoding) for term in range(len(block.terms))
    ]
    extras["sd_tests"] = np.array([[test.statistic, test.p_value] for test in tests])
    sizes = group_sizes(cohort)
    before = np.full(len(sizes), cohort.layout.size)
    covariance = np.insert(np.insert(state.uncertainty, before, 0.0, axis=0), before, 0.0, axis=1)
    own = slice(cohort.layout.size, cohort.layout.size + len(sizes))
    covariance[own, own] = sized.model.size_covariance(sized.sizes)[-len(sizes) :, -len(sizes) :]
    parameters = {"theta": state.parameters["theta"], GROUP_SIZES: sizes} | state.parameters
    return replace(state, parameters=parameters, uncertainty=covariance, extras=state.extras | extras)


def smoothness(encoding: JointEncoding, sized: Sized) -> list[Smoothness]:
    """Return the effective degrees of freedom and the test of each penalised curve."""
    found = []
    for number, (own, block) in enumerate(zip(encoding.curves, encoding.cohort.blocks)):
        # The coefficient of the trend comes just before the curved ones.
        trend = int(block.positions[0, 0]) - 1 if isinstance(own.curve, TimeVarying) else None
        found.append(
            Smoothness.of(sized, number, estimates.curve_keys(encoding, own), own.curve.n_straight, trend=trend)
        )
    return found


def group_profiles(encoding: JointEncoding, sized: Sized) -> list[Profile]:
    """Return the profile of each sd between groups, and the whole range for a correlation that is not bounded."""
    profiles = []
    for block in group_blocks(encoding):
        curves = [sized.profiles[block.number, term] for term in range(len(block.terms))]
        for name, unit, curve in zip(block.terms, block.unit, curves):
            profiles.append(Profile(block.keys_of(f"sd({name})"), list(unit * curve.values), list(curve.roots)))
        for first, second in block.correlated_pairs:
            may_be_zero = max(curves[first].roots[0], curves[second].roots[0]) > -CRITICAL_Z
            if may_be_zero or _is_on_boundary(sized.roots[block.number], first, second):
                profiles.append(whole_range(block.keys_of(block.correlation_name(first, second))))
    return profiles


def _is_on_boundary(root: Array, first: int, second: int) -> bool:
    return bool(abs(root[first] @ root[second]) >= NEARLY_ONE * np.linalg.norm(root[[first, second]], axis=1).prod())


def correlations_on_boundary(encoding: JointEncoding, sized: Sized) -> list[dict[str, Json]]:
    """Return the keys of the groups' correlations that can have no standard error."""
    return [
        block.keys_of(block.correlation_name(*pair))
        for block in group_blocks(encoding)
        for pair in block.correlated_pairs
        if _is_on_boundary(sized.roots[block.number], *pair)
    ]


def sd_tests(
    encoding: JointEncoding, state: State, theta: Array, wanted: pd.DataFrame
) -> list[tuple[dict[str, Json], TestResult]]:
    """Test that each of the sds with the `wanted` keys is zero, by a one-sided likelihood ratio.

    A subject's sd is tested on the marker's visits alone, as its profile is.
    """
    tests = []
    of_groups = [block.keys_of(f"sd({term})") for block in group_blocks(encoding) for term in block.terms]
    for keys, (statistic, p_value) in zip(of_groups, state.extras.get("sd_tests", [])):
        if rows_with(wanted, keys).any():
            tests.append((keys, _one_sided(statistic, p_value)))

    cohort = cohort_as_fitted(encoding, state)
    effects = [(marker, term) for marker, own in enumerate(cohort.markers) for term in range(own.random.shape[1])]
    for keys, (marker, term) in zip(estimates.as_json(estimates.sd_keys(encoding)), effects):
        if rows_with(wanted, keys).any():
            with np.errstate(all="ignore"):
                root = sd_profile(cohort, cohort.layout.unpack(theta), marker, term).roots[0]
            tests.append((keys, _one_sided(root**2, special.ndtr(root) if root else 1.0)))
    return tests


def _one_sided(statistic: float, p_value: float) -> TestResult:
    return {"method": "lr", "statistic": float(statistic), "df": np.nan, "p_value": float(p_value)}
