"""Whether a posterior's draws are good enough to report."""

from dataclasses import dataclass

from bayesclust._problems import SamplingWarning

MAX_R_HAT = 1.01
MIN_ESS = 400


@dataclass(frozen=True)
class Verdict:
    """The worst R-hat and bulk ESS over the monitored terms, and the count of divergent transitions."""

    r_hat: float
    ess_bulk: float
    divergences: int
    chains: int

    def faults(self) -> list[str]:
        """Return each failed check, with its remedy."""
        found = []
        if self.chains == 1:
            found.append("R-hat needs two or more chains")
        elif not self.r_hat <= MAX_R_HAT:
            found.append(f"R-hat reaches {self.r_hat:.3f}, above {MAX_R_HAT}: take more draws= and tune=")
        if not self.ess_bulk >= MIN_ESS:
            found.append(f"bulk ESS falls to {self.ess_bulk:.0f}, below {MIN_ESS}: take more draws=")
        if self.divergences:
            found.append(f"{self.divergences} transitions diverged: raise target_accept= toward 0.99")
        return found

    def warnings(self) -> list[SamplingWarning]:
        """Return one warning that lists the faults, if there are any."""
        faults = self.faults()
        return [SamplingWarning(f"Do not report this posterior yet: {'; '.join(faults)}.")] if faults else []

    def __str__(self) -> str:
        return (
            f"{'FAILED' if self.faults() else 'Passed'}: R-hat at most {self.r_hat:.3f} (limit {MAX_R_HAT}), bulk "
            f"ESS at least {self.ess_bulk:.0f} (needs {MIN_ESS}), {self.divergences} divergences"
        )
