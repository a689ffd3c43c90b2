"""Run the notebooks and store their outputs; with --quick, only check that they run."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

SCRIPTS = Path(__file__).resolve().parent
# Python's own form of a warning names a temporary file, which would change the notebook at every run.
SETUP = (
    "import sys, warnings; warnings.showwarning = lambda message, kind, *_: print(f'{kind.__name__}: {message}',"
    " file=sys.stderr)"
)
QUICK = f"; sys.path.insert(0, {str(SCRIPTS)!r}); import quick; quick.shorten()"


def run(path: Path, quick: bool) -> None:
    """Run one notebook in a fresh kernel."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP + QUICK * quick))
    NotebookClient(notebook, timeout=3600, kernel_name="python3", record_timing=False, coalesce_streams=True).execute()
    del notebook.cells[0]
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), start=1):
        # Finished progress bars leave empty displays behind.
        cell.outputs = [output for output in cell.outputs if output.get("data", {}).get("text/html") != ""]
        for item in (cell, *cell.outputs):
            if "execution_count" in item:
                item.execution_count = count
    if not quick:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted((SCRIPTS.parent / "notebooks").glob("*.ipynb"))
    )
    parser.add_argument("--quick", action="store_true", help="take few draws, and leave the files as they are")
    arguments = parser.parse_args()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.pop("MPLBACKEND", None)
    for path in arguments.notebooks:
        print(path.name, flush=True)
        run(path, arguments.quick)
