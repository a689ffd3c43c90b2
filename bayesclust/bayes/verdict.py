"""A posterior's convergence diagnostics, and whether they pass."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesclust._problems import SamplingWarning
from bayesclust.bayes.settings import MAX_TREE_DEPTH, SamplerSettings
from frequentist.arrays import Array

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_E_BFMI = 0.3
# The largest share of draws that may reach NUTS's maximum tree depth.
MOST_AT_MAX_DEPTH = 0.01
# A chain is in another mode if its mean log density is below the best chain's by more than this, and by more than the
# median within-chain sd of the log density.
LEAST_DENSITY_GAP = 3.0


@dataclass(frozen=True)
class Verdict:
    """The worst of each diagnostic over the monitored terms and the chains. A file may lack those that are optional.

    Attributes
    ----------
    r_hat, ess_bulk, ess_tail
        Rank-normalised, as in ArviZ. The tails are those beyond 5% and 95%.
    divergences
        The count of divergent transitions.
    e_bfmi
        The estimated Bayesian fraction of missing information.
    at_max_depth
        The share of draws whose trajectory was cut short.
    disagreement
        Which chains differ and how, in words that follow "R-hat is too high:".
    """

    r_hat: float
    ess_bulk: float
    divergences: int
    chains: int
    ess_tail: float | None = None
    e_bfmi: float | None = None
    at_max_depth: float | None = None
    disagreement: str | None = None

    @classmethod
    def of(cls, values: Array, names: list[str], statistics: xr.Dataset) -> "Verdict":
        """Compute the diagnostics of draws (draws, terms) of the named terms, with the chains concatenated."""
        from bayesclust.bayes.compat import convergence, e_bfmi, tail_ess

        chains = statistics.sizes["chain"]
        r_hat, ess = convergence(values, chains)
        worst = int(np.nan_to_num(r_hat).argmax())
        disagreement = None
        if r_hat[worst] > MAX_R_HAT:
            disagreement = _disagreement(
                values[:, worst].reshape(chains, -1), names[worst], statistics["lp"].to_numpy()
            )
        return cls(
            r_hat=float(np.fmax.reduce(r_hat)),
            ess_bulk=float(np.fmin.reduce(ess)),
            divergences=int(statistics["diverging"].sum()),
            chains=chains,
            ess_tail=float(np.fmin.reduce(tail_ess(values, chains))),
            e_bfmi=float(e_bfmi(statistics).min()),
            at_max_depth=float((statistics["tree_depth"] >= MAX_TREE_DEPTH).mean()),
            disagreement=disagreement,
        )

    @property
    def _shown_r_hat(self) -> str:
        # A figure that fails is rounded away from its limit, so that it never seems to meet it.
        return f"{max(self.r_hat, MAX_R_HAT + 0.001) if self.r_hat > MAX_R_HAT else self.r_hat:.3f}"

    def faults(self, target_accept: float = 0.0) -> list[str]:
        """Return each failed check, with its remedy for a run that had this `target_accept`."""
        found = []
        if self.chains == 1:
            found.append("R-hat needs two or more chains")
        elif not self.r_hat <= MAX_R_HAT:
            remedy = self.disagreement or "take more draws= and tune="
            found.append(f"R-hat reaches {self._shown_r_hat}, above {MAX_R_HAT}: {remedy}")
        for name, ess in (("bulk", self.ess_bulk), ("tail", self.ess_tail)):
            if ess is not None and not ess >= MIN_ESS:
                found.append(f"{name} ESS falls to {_shown_ess(ess)}, below {MIN_ESS}: take more draws=")
        if self.divergences:
            remedy = "raise target_accept= toward 0.99"
            if target_accept >= 0.99:
                remedy = "the steps are short already, so give the sds more informative priors, or drop a random term"
            found.append(f"{self.divergences} transitions diverged: {remedy}")
        if self.e_bfmi is not None and not self.e_bfmi >= MIN_E_BFMI:
            found.append(
                f"E-BFMI falls to {_shown_e_bfmi(self.e_bfmi)}, below {MIN_E_BFMI}, so the tails may be unexplored:"
                " give the sds more informative priors, or drop a random term"
            )
        if self.at_max_depth is not None and self.at_max_depth > MOST_AT_MAX_DEPTH:
            found.append(
                f"{self.at_max_depth:.1%} of trajectories were cut short at depth {MAX_TREE_DEPTH}: take more tune=, or"
                " look for terms that the data cannot tell apart"
            )
        return found

    def warnings(self, settings: SamplerSettings, chose_length: bool) -> list[SamplingWarning]:
        """Return one warning that lists the faults, if there are any. The sampler may have `chose_length` itself."""
        faults = self.faults(settings.target_accept)
        if not faults:
            return []
        message = f"Do not report this posterior yet: {'; '.join(faults)}."
        if chose_length and self.chains > 1:
            message += f" Sampling stopped at {settings.draws} draws a chain, and could not pass within its limits."
        return [SamplingWarning(message)]

    def __str__(self) -> str:
        ess = f"bulk ESS at least {_shown_ess(self.ess_bulk)}"
        if self.ess_tail is not None:
            ess += f" and tail ESS at least {_shown_ess(self.ess_tail)}"
        parts = [
            f"R-hat at most {self._shown_r_hat} (limit {MAX_R_HAT})",
            f"{ess} (needs {MIN_ESS})",
            f"{self.divergences} divergences",
        ]
        if self.e_bfmi is not None:
            parts.append(f"E-BFMI at least {_shown_e_bfmi(self.e_bfmi)} (needs {MIN_E_BFMI})")
        if self.at_max_depth:
            parts.append(f"{self.at_max_depth:.2%} of draws at the greatest tree depth (limit {MOST_AT_MAX_DEPTH:.0%})")
        faults = self.faults()
        heading = "FAILED" if faults else "Passed"
        if faults and self._shown_r_hat == f"{MAX_R_HAT:.3f}":
            # R-hat is printed first and rounds to its limit, so it would seem to be the cause.
            heading = "FAILED, but not on R-hat"
        return f"{heading}: {', '.join(parts)}"


def _shown_ess(ess: float) -> str:
    return f"{min(ess, MIN_ESS - 1) if ess < MIN_ESS else ess:.0f}"


def _shown_e_bfmi(e_bfmi: float) -> str:
    return f"{np.floor(100 * e_bfmi) / 100:.2f}"


def _disagreement(values: Array, term: str, log_density: Array) -> str:
    """Say which chains disagree. `values` of the worst `term`, and `log_density`, are (chains, draws)."""
    means = log_density.mean(axis=1)
    gaps = means.max() - means
    is_lower = gaps > max(LEAST_DENSITY_GAP, np.median(log_density.std(axis=1)))
    if is_lower.any():
        lower = " and ".join(f"chain {chain} by {gaps[chain]:.1f}" for chain in np.flatnonzero(is_lower))
        return (
            f"some chains sit below chain {means.argmax()} in mean log density, {lower}. That is another mode, which"
            f" more draws will not leave: give {term!r} a prior that rules it out, or try another seed="
        )
    centres = np.median(values, axis=1)
    furthest = np.abs(centres - np.median(values)).argmax()
    return (
        f"chain {furthest} differs most, in {term!r}, though the chains' mean log densities are within"
        f" {gaps.max():.1f} of each other. Take more draws= and tune="
    )
