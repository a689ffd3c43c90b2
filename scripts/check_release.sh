#!/usr/bin/env bash
# Build the wheel and the source archive. Install each, and the last commit by its git URL, into a clean environment
# outside the checkout, and run the README's example there. Then run the tests with every dependency at its lower bound,
# which needs Python 3.11 as the builder.
# Usage: check_release.sh [PYTHON ...]   (the interpreters to install into; by default the one that builds)
set -euo pipefail
builder=${PYTHON:-python3}
root=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$builder" -m build --outdir "$work/dist" "$root" >/dev/null

for python in "${@:-$builder}"; do
    for source in "$work"/dist/*.whl "$work"/dist/*.tar.gz "git+file://$root"; do
        echo "== $("$python" --version): $(basename "$source")"
        "$python" -m venv --clear "$work/venv"
        "$work/venv/bin/python" -m pip install --quiet --disable-pip-version-check "$source"
        rm -f "$work"/*.png
        (cd "$work" && MPLBACKEND=Agg venv/bin/python "$root/scripts/run_examples.py" "$root/README.md")
        test -s "$work/comparison.png" && test -s "$work/diagnostics.png"
    done
done

echo "== $("$builder" --version): the lowest version of each dependency"
"$builder" - "$root/pyproject.toml" >"$work/lowest.txt" <<'PYTHON'
import sys
import tomllib

with open(sys.argv[1], "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        print(requirement.replace(">=", "=="))
PYTHON
"$builder" -m venv --clear "$work/venv"
"$work/venv/bin/python" -m pip install --quiet --disable-pip-version-check --constraint "$work/lowest.txt" "${root}[test]"
(cd "$root" && "$work/venv/bin/python" -m pytest --quiet --numprocesses 2 --dist loadgroup)
