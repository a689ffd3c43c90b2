"""Record what a release gives: rows, saved results, answers and the interface.

Only missing files are written, and only the release that they belong to may write them. To pin another model, add it
to that release's cases and questions, and run this from ``tests/``:

    git worktree add ../../release 1d63b6a
    PYTHONPATH=../../release python -m released.record
"""

import subprocess
from pathlib import Path

from released import answers, current, interface, rows
from released.case import FIRST, FOLDERS, SECOND
from released.cases import CASES

import bayesclust as bc

SIMULATORS = {FIRST: rows.simulate, SECOND: rows.simulate_second}


def installed_release():
    package = Path(bc.__file__).parent
    commit = subprocess.run(["git", "rev-parse", "HEAD"], cwd=package, capture_output=True, text=True).stdout
    for release in FOLDERS:
        if commit.startswith(release):
            return release
    raise SystemExit(f"{package} is not a checkout of {' or '.join(FOLDERS)}. Put one on PYTHONPATH.")


def main():
    release = installed_release()
    for name, table in SIMULATORS[release]().items():
        path = rows.FOLDER / f"{name}-rows.csv"
        if not path.exists():
            table.round(6).to_csv(path, index=False)
    FOLDERS[release].mkdir(exist_ok=True)
    for case in CASES.values():
        if case.release == release and not case.path.exists():
            result, _ = answers.with_warnings(case.compute)
            result.save(case.path, **case.saving)
    for name in current.files_of(release):
        if not (answers.FOLDER / f"{name}.json").exists():
            answers.write(name, current.answers_of(name))
    if not interface.path_of(release).exists():
        described = {
            "without ArviZ": interface.describe_without_arviz(release),
            "posteriors": interface.describe_posteriors(release),
        }
        interface.write(release, described)


if __name__ == "__main__":
    main()
