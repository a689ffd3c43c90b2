"""Running a study: its arguments, its workers and its checkpoint."""

import os
from collections.abc import Mapping
from functools import partial

from bayesclust._options import public_call, whole_number
from bayesclust._parallel import run_replicates
from bayesclust._paths import path_to_write
from bayesclust._problems import DataError, listing
from bayesclust._study.checkpoint import append, header, resume
from bayesclust._study.runs import Method, Run, Simulator, run_once
from bayesclust._study.summary import SimulationStudy, summarise


@public_call
def simulation_study(
    simulator: Simulator,
    methods: Mapping[str, Method],
    n: int = 200,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SimulationStudy:
    """Fit many simulated data sets in several ways, and compare the estimates with the truth.

    Parameters
    ----------
    simulator
        Called as ``simulator(seed=...)``; returns a `bayesclust.simulate.Simulated`. Fix its other arguments with
        ``functools.partial``.
    methods
        Functions by name. Each takes the simulated data and returns a fit, a posterior, or a data frame with the
        truth's key columns and ``estimate``, ``se``, ``lower`` and ``upper``. A ``ValueError``, an
        ``ArithmeticError`` or an unconverged result counts as a failure, and is not run again; an odds fit fails only
        at the times where it did not converge. Any other error stops the study. The fits' own warnings are not shown.
    n
        The number of data sets, at least 2.
    seed
        Gives the same study on any number of workers.
    n_jobs
        Workers, as in joblib: -1 for every core. By default one, or what ``joblib.parallel_config`` sets.
    checkpoint
        A file that each finished run is added to. The same call then resumes, and a larger `n` extends the study.
        Delete the file if you change what a method does.
    progress
        Whether to show progress.

    Returns
    -------
    SimulationStudy
        The ``table`` of bias, variances, MSE, medians and coverage; every run's ``estimates``; and ``failures``.

    Raises
    ------
    DataError
        If the checkpoint was written with another seed, other names of methods, or another simulator.
    TypeError
        If a method returns something else, or several rows for one true value.

    Warns
    -----
    ConvergenceWarning
        If a method gave no estimate in any run.

    Examples
    --------
    >>> import bayesclust as bc
    >>> from functools import partial
    >>> def cox(simulated):
    ...     return bc.MixtureTransformation("Surv(time, status) ~ x1 + x2", simulated.data).fit()
    >>> study = bc.simulation_study(partial(bc.simulate.mixture, 100), {"cox": cox}, 5, progress=False)
    >>> study.table[["method", "term", "runs", "failures"]].to_numpy().tolist()
    [['cox', 'x1', 5, 0], ['cox', 'x2', 5, 0]]
    """
    n = whole_number("n", n, 2)
    seed = whole_number("seed", seed, 0)
    _check_functions(simulator, methods)

    path = None if checkpoint is None else path_to_write("checkpoint", checkpoint)
    finished: dict[int, Run] = {}
    if path is not None:
        saved = resume(path, header(seed, methods, simulator(seed=seed)))
        finished = {run.run: run for run in saved}

    remaining = [number for number in range(n) if number not in finished]
    work = partial(run_once, simulator, methods, seed)
    # In batches of one, each run reaches the checkpoint without waiting for later ones.
    for number, run in run_replicates(work, remaining, n_jobs, "Simulation", progress, batch=1):
        # Passing through JSON gives a fresh run the same types as a resumed one.
        finished[number] = Run.from_json(run.to_json())
        if path is not None:
            append(path, run)
    return summarise([finished[number] for number in range(n)])


def _check_functions(simulator: Simulator, methods: Mapping[str, Method]) -> None:
    has_methods = isinstance(methods, Mapping) and len(methods) > 0
    if not has_methods or not all(map(callable, [simulator, *methods.values()])):
        raise DataError("Give a simulator function, and methods as a mapping from names to functions.")
    if not all(isinstance(name, str) for name in methods):
        raise DataError(f"The methods' names must be text; found {listing(methods)}.")
