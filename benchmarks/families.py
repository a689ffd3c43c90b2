"""Pedigrees: simulated ones at two sizes, their posterior, and real ones with kinship beside coxme."""

import tempfile
import time
from pathlib import Path

import pandas as pd

import bayesclust as bc
from benchmarks.against_r import require_r
from benchmarks.common import converged, in_fresh_process, in_process_without_caches, run_rscript
from benchmarks.growth import peak_gb

FAMILIES = 1000
MEMBERS = 20
GENOTYPE = bc.Genotype("carrier", allele_frequency=0.02)
# The simulator's options, the terms, and the model's options.
TASKS = {
    "A genotype, probands and a family's effect": (
        {},
        "male + (1 | family)",
        {"membership": GENOTYPE, "proband": "proband"},
    ),
    "Kinship, in families of the population": (
        {"found_by": "population", "family_sd": 0.0, "kinship_sd": 1.0, "carrier_effect": 0.0, "hazard": 2.0},
        "male + (1 | kinship(id))",
        {},
    ),
}


def _people(n_families: int, design: dict) -> pd.DataFrame:
    """Return families of three generations. The last child's branch is left off, with any family found in it."""
    rows = bc.simulate.families(2 * n_families, generations=3, children=4, **design, seed=1).data
    is_kept = rows.groupby("family").cumcount() < MEMBERS
    rows = rows[is_kept & ~rows["family"].isin(rows["family"][~is_kept & (rows["proband"] == 1)])]
    return rows.iloc[: MEMBERS * n_families]


def measure(name: str, n_families: int, is_posterior: bool = False) -> list:
    """Return the seconds from the frame to the table of estimates, the peak memory in GB, and any diagnostics."""
    design, terms, options = TASKS[name]
    rows = _people(n_families, design)
    started = time.perf_counter()
    tree = bc.Pedigree(rows, family="family")
    model = bc.MixtureTransformation(f"Surv(age, status) ~ {terms}", rows, pedigree=tree, **options)
    result = model.sample(seed=1, progress=False) if is_posterior else converged(model.fit())
    result.summary()
    return [time.perf_counter() - started, peak_gb(), result.diagnostics if is_posterior else None]


def _code(*arguments: object) -> str:
    return f"import json; from benchmarks.families import measure; print(json.dumps(measure(*{arguments!r})))"


def growth_table() -> pd.DataFrame:
    """Return each fit's time and memory at its size, and at ten times that."""
    found = []
    for name in TASKS:
        (seconds, memory, _), (longer, more, _) = (in_fresh_process(_code(name, n)) for n in (FAMILIES, 10 * FAMILIES))
        cells = {"seconds": f"{seconds:.1f}", "at ten times": f"{longer:.1f}", "ratio": f"{longer / seconds:.1f}"}
        found.append({"task": name, **cells, "GB": f"{memory:.2f}", "GB at ten times": f"{more:.2f}"})
    return pd.DataFrame(found)


def posterior_table() -> pd.DataFrame:
    """Return the first task's default posterior, in a new process with nothing compiled."""
    seconds, memory, diagnostics = in_process_without_caches(_code(next(iter(TASKS)), FAMILIES, True))
    cells = {"bulk ESS": round(diagnostics["ess_bulk"]), "verdict": diagnostics["verdict"].partition(":")[0]}
    return pd.DataFrame([{"seconds": f"{seconds:.0f}", "GB": f"{memory:.2f}", **cells}])


def breast_table() -> pd.DataFrame:
    """Return our fit to kinship2's families beside coxme's. The estimates must agree to half a standard error."""
    require_r()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "people.csv"
        theirs = list(map(float, run_rscript(Path(__file__).with_name("breast.R"), path).split()))
        people = pd.read_csv(path)
    started = time.perf_counter()
    tree = bc.Pedigree(people, father="fatherid", mother="motherid", family="famid")
    women = people.query("sex == 'F' and proband == 0")
    model = bc.MixtureTransformation("Surv(endage, cancer) ~ parous + (1 | kinship(id))", women, pedigree=tree)
    parous, sd = converged(model.fit()).summary().to_dict("records")
    ours = [time.perf_counter() - started, parous["estimate"], parous["se"], sd["estimate"]]
    if not abs(ours[1] - theirs[1]) < theirs[2] / 2:
        raise RuntimeError(f"coxme gives {theirs[1]:g} for our {ours[1]:g}, so the times cannot be compared.")
    columns = ["seconds", "parous", "its error", "sd"]
    return pd.DataFrame([ours, theirs], pd.Index(["ours", "coxme"], name="fit"), columns).round(3).reset_index()


def tables() -> dict[str, pd.DataFrame]:
    """Return the three tables."""
    return {"families growth": growth_table(), "families posterior": posterior_table(), "breast": breast_table()}
