"""Record what the release gives: rows, saved results, answers and the interface.

Only missing files are written, and only the release may write them. To pin another model, add it to `cases` and
`questions`, and run this from ``tests/``:

    git worktree add ../../release 75e7576
    PYTHONPATH=../../release python -m released.record
"""

import subprocess
from pathlib import Path

from released import answers, current, interface, rows
from released.cases import CASES

import bayesclust as bc

RELEASE = "75e7576"


def main():
    package = Path(bc.__file__).parent
    commit = subprocess.run(["git", "rev-parse", "HEAD"], cwd=package, capture_output=True, text=True).stdout
    if not commit.startswith(RELEASE):
        raise SystemExit(f"{package} is not a checkout of {RELEASE}. Put one on PYTHONPATH.")
    for name, table in rows.simulate().items():
        path = rows.FOLDER / f"{name}-rows.csv"
        if not path.exists():
            table.round(6).to_csv(path, index=False)
    for case in CASES.values():
        if not case.path.exists():
            result, _ = answers.with_warnings(case.compute)
            result.save(case.path)
    for name in ["functions", "data", *CASES]:
        if not (answers.FOLDER / f"{name}.json").exists():
            answers.write(name, current.answers_of(name))
    if not interface.PATH.exists():
        interface.write(
            {"without ArviZ": interface.describe_without_arviz(), "posteriors": interface.describe_posteriors()}
        )


if __name__ == "__main__":
    main()
