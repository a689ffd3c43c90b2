"""Our fits beside R's on the same rows. Each of our times runs from the data frame to the table of estimates."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks.common import R_PREFIX, RSCRIPT, converged, median_seconds, run_rscript


def require_r() -> None:
    """Install R from conda-forge, if need be."""
    if not RSCRIPT.exists():
        if shutil.which("micromamba") is None:
            raise SystemExit(
                "Install micromamba, or set R_PREFIX to an R that has survival, mgcv, lme4, coxme and kinship2."
            )
        packages = ["r-base", "r-survival", "r-mgcv", "r-lme4", "r-coxme", "r-kinship2"]
        subprocess.run(["micromamba", "create", "-y", "-q", "-p", R_PREFIX, "-c", "conda-forge", *packages], check=True)


def run_r(case: str, rows: pd.DataFrame) -> str:
    """Run one of R's cases."""
    require_r()
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        return run_rscript(Path(__file__).with_name("peers.R"), case, path)


def beside_r(
    task: str,
    peer: str,
    rows: pd.DataFrame,
    ours: Any,
    answer: Any,
    tolerance: float,
    case: str | None = None,
    repeats: int = 5,
) -> dict[str, Any]:
    """Time `ours` beside R's `case`, by default the one named for the peer, if R agrees with our `answer`."""
    theirs, *expected = map(float, run_r(case or peer.split("::")[1], rows).split())
    gap = np.abs(np.asarray(answer) - expected).max()
    if not gap < tolerance:
        raise RuntimeError(f"{peer} differs from our answer by {gap:g}, so the times cannot be compared.")
    seconds = median_seconds(ours, repeats)
    return {
        "task": task,
        "peer": f"`{peer}`",
        "largest difference": f"{gap:.0e}",
        "ours (s)": f"{seconds:.3f}",
        "R (s)": f"{theirs:.2f}",
        "R / ours": f"{theirs / seconds:.1f}",
    }


def _pseudo() -> dict[str, Any]:
    rows = bc.simulate.robust_odds(50_000, cluster_size=2, seed=1).data

    def ours() -> Any:
        return bc.pseudo_values(rows["time"], rows["status"], [40, 50, 60])

    # R's are the infinitesimal jackknife, which differs from the exact one by about 1/n.
    return beside_r("pseudo-values, 100,000 rows, 3 times", "survival::pseudo", rows, ours, ours()[:50].ravel(), 1e-3)


def _clogit() -> dict[str, Any]:
    rows = bc.simulate.robust_odds(100_000, censoring=0, seed=1).data

    def ours() -> Any:
        return converged(bc.RobustOdds("Surv(time, status) ~ z + x", rows, cluster="id", times=[46]).fit()).summary()

    return beside_r(
        "RobustOdds, 100,000 uncensored clusters of 3", "survival::clogit", rows, ours, ours()["estimate"], 1e-6
    )


def _gamm(method: str | None) -> dict[str, Any]:
    rows = bc.simulate.mixed_odds(seed=1).data
    pseudo = bc.pseudo_values(rows["time"], rows["status"], [50], rows[["event", "study"]])[:, 0].clip(0, 1)
    response = np.where((rows["status"] == 0) & (rows["time"] < 50), pseudo, rows["time"] <= 50)
    rows = rows.assign(y=response, cell=rows["study"].astype(str) + rows["event"])

    def ours(method: str | None = method, smoothing: str = "gacv") -> Any:
        model = bc.MixedOdds(
            "Surv(time, status) ~ z + s(x)", rows, cluster="id", study="study", event_type="event", times=[50]
        )
        return converged(model.fit(method=method, smoothing=smoothing)).summary()

    # gamm is DPQL, so that is what must agree with it, whichever method is timed.
    answer = ours("paper", "ml").query("term == 'z'")["estimate"]
    task = f"MixedOdds by {'DPQL' if method else 'default'}, 900 subjects, four smooths, one time"
    return beside_r(task, "mgcv::gamm", rows, ours, answer, 0.01)


def _coxph() -> dict[str, Any]:
    rows = bc.simulate.mixture(100_000, seed=1).data

    def ours() -> Any:
        return converged(bc.MixtureTransformation("Surv(time, status) ~ x1 + x2 + z", rows).fit()).summary()

    # coxph merges times within 1.5e-8 of their mean, and so sees ties that we do not.
    return beside_r(
        "MixtureTransformation as Cox, 100,000 rows", "survival::coxph", rows, ours, ours()["estimate"], 1e-4
    )


def _glmer() -> dict[str, Any]:
    patients, visits = bc.datasets.pbc(), bc.datasets.pbcseq().dropna(subset="hepato")

    def ours(association: str | None = "all") -> Any:
        model = bc.JointModel(
            "hepato ~ time + trt + (1 | id)",
            visits,
            "Surv(time, status) ~ trt + age",
            patients,
            visit_time="time",
            association=association,
        )
        return converged(model.fit(method="em")).summary()

    rows = visits.merge(patients[["id", "trt"]])
    return beside_r(
        "JointModel by EM on PBC; R fits the binary outcome alone",
        "lme4::glmer",
        rows,
        ours,
        ours(None)["estimate"][:3],
        1e-4,
    )


def tables() -> dict[str, Any]:
    """Return the comparison, and R's versions."""
    found = pd.DataFrame([_pseudo(), _clogit(), _gamm(None), _gamm("paper"), _coxph(), _glmer()])
    return {"against R": found, "R versions": run_r("versions", pd.DataFrame({"a": [1]})) + "."}
