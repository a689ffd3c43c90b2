"""What a pinned result is, and the options that the pinned fits share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from released import rows

FIRST = "75e7576"
SECOND = "1d63b6a"
FOLDERS = {FIRST: rows.FOLDER, SECOND: rows.FOLDER.with_name("second")}

TIMES = [40, 50, 60]
# Such a posterior has not converged. It shows only that the same draws give the same answers.
SHORT_RUN = {"draws": 8, "tune": 60, "chains": 2, "cores": 1, "seed": 1, "progress": False}

# Each fit names what was its release's default, so that a new default leaves the pinned estimator in place.
SCORE = {"method": "conditional-score"}
PAIRS = {"method": "weighted-pairs", "censoring": "independent", "firth": False}
DPQL = {"method": "dpql"}
TWO_STAGE = {"method": "two-stage", "censoring": "independent"}
NEWTON = {"method": "newton", "ties": "breslow"}
EM = {"method": "em", "ties": "breslow"}
MPLE = {"method": "mple", "ties": "breslow"}


def fit_with(model, options):
    """Fit a model. The first release has no ``ties=`` or ``firth=``: it takes Breslow's form, and no penalty."""
    taken = inspect.signature(model.fit).parameters
    options = {name: value for name, value in options.items() if name in taken or value not in ("breslow", False)}
    return model.fit(**options)


def apparent(score):
    """Return a result's ``accuracy`` or ``calibration`` as it scores its own rows, which the releases did unasked."""
    return partial(score, apparent=True) if "apparent" in inspect.signature(score).parameters else score


def by_time(result):
    """Return an odds fit's report. How many steps a solver took is not an answer."""
    table = result.by_time
    return table.assign(**{column: None for column in table if column.startswith("iterations")})


@dataclass(frozen=True)
class Case:
    """One result: a model, whether it is a "fit", a "bootstrap" or a "posterior", and the options of the call.

    `release` is the commit that saved it, and `saving` holds the options of that ``save``. A model whose `build`
    takes `in_smooths` is fitted afresh with the changelog's line for the old smooths.
    """

    build: Callable
    kind: str
    options: dict
    release: str = FIRST
    saving: dict = field(default_factory=dict)

    @property
    def name(self):
        return f"{self.build.__name__.replace('_', '-')}-{self.kind}"

    @property
    def path(self):
        return FOLDERS[self.release] / f"{self.name}.nc"

    def compute(self):
        if self.kind == "posterior":
            return self.build().sample(**(SHORT_RUN | self.options))
        has_smooths = "in_smooths" in inspect.signature(self.build).parameters
        model = self.build(in_smooths=", penalty=0") if has_smooths else self.build()
        fit = fit_with(model, self.options)
        if self.kind == "bootstrap":
            return fit.bootstrap(4, seed=1, progress=False)
        return fit
