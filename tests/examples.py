"""One small example of each model behind the same interface, for tests that hold for all four."""

from dataclasses import dataclass

import numpy as np
import pytest

import bayesclust as bc

NAMES = ["robust", "mixed", "mixture", "joint"]

# The papers' estimators warn that they are biased on these small examples. Each pattern starts a BiasWarning.
MANY_PSEUDO_VALUES = r"At time \S+, \d+% of rows are replaced by pseudo-values"
FEW_VISITS = r"A subject's visits reveal \S+ of the variance of their effects"
TIED_TIMES = "Tied times shrink the hazard"
LITTLE_INFORMATION = "Each cluster holds too little information for DPQL"
KNOWN_BIASES = f"{MANY_PSEUDO_VALUES}|{LITTLE_INFORMATION}|{FEW_VISITS}"
expects_known_biases = pytest.mark.filterwarnings(f"ignore:{KNOWN_BIASES}:bayesclust.BiasWarning")
WEAK_SD = "The association of .* is not identified"
expects_weak_sd = pytest.mark.filterwarnings(f"ignore:{WEAK_SD}:bayesclust.ConvergenceWarning")
expects_tied_times = pytest.mark.filterwarnings(f"ignore:{TIED_TIMES}:bayesclust.BiasWarning")


def table(name, seed=1):
    """Return simulated rows with the columns id, time, status, x and a factor g."""
    if name == "joint":
        data = bc.simulate.joint(90, association=0.6, effect_sd=1.2, seed=seed).data.rename(columns={"x2": "x"})
    elif name == "mixture":
        data = (
            bc.simulate.mixture(200, design=3, seed=seed)
            .data.rename(columns={"x2": "x"})
            .assign(id=np.arange(200) // 2)
        )
    else:
        data = bc.simulate.robust_odds(120, shift=0.5, seed=seed).data
        data["time"] /= 50
    return data.assign(g=np.random.default_rng(seed).choice(["a", "b", "c"], len(data)))


def visits(seed=1):
    return bc.simulate.joint(90, association=0.6, effect_sd=1.2, seed=seed).visits


@dataclass(frozen=True)
class Example:
    name: str

    def model(self, data=None, terms="x + g", response="Surv(time, status)", unit=1.0, seen=None):
        """Build the model; `unit` says what the time column was multiplied by."""
        data, formula = table(self.name) if data is None else data, f"{response} ~ {terms}"
        if self.name == "joint":
            seen = visits().eval(f"year = year * {unit}") if seen is None else seen
            return bc.JointModel("y ~ year + (1 | id)", seen, formula, data, visit_time="year")
        if self.name == "mixture":
            return bc.MixtureTransformation(
                formula, data, membership={"first": "p_first", "second": "p_second"}, errors="logistic"
            )
        kind = bc.RobustOdds if self.name == "robust" else bc.MixedOdds
        return kind(formula, data, cluster="id", times=[0.6 * unit, 0.8 * unit, 1.0 * unit])

    def ask(self, result, rows, unit=1.0, **options):
        """Return the result's per-row answers."""
        times = [0.85 * unit, 1.0 * unit]
        if self.name == "robust" and not hasattr(result, "idata"):
            return result.odds_ratio(rows, reference={"g": "a"}, times=times)
        if self.name == "joint":
            options = {"visits": visits().eval(f"year = year * {unit}"), "landmark": 0.3 * unit} | options
        return result.predict(rows, times=times, **options)
