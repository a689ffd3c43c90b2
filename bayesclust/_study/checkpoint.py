"""A study's checkpoint: a file of JSON lines. The first describes the study, and each of the rest is a finished run."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayesclust._problems import DataError
from bayesclust._study.runs import Run
from bayesclust.results.files.masking import masked
from bayesclust.simulate import Simulated

FORMAT_VERSION = 1


def header(seed: int, methods: Iterable[str], example: Simulated) -> str:
    """Return the header line of a study. The simulator is identified by `example`, its data set for this seed."""
    tables = [table for table in (example.data, example.visits) if table is not None]
    true_values = example.truth["truth"].round(9).tolist()
    simulator = [*map(_size_and_total, tables), true_values]
    return json.dumps(
        {"bayesclust_study": FORMAT_VERSION, "seed": seed, "methods": list(methods), "simulator": simulator}
    )


def _size_and_total(table: pd.DataFrame) -> list[int | str]:
    """Return a fingerprint of a table: its shape and absolute total, rounded to be stable across library versions."""
    total = table.select_dtypes("number").abs().sum().sum()
    return [*table.shape, f"{total:.9g}"]


def resume(path: Path, expected_header: str) -> list[Run]:
    """Return the runs that the file holds, and leave it ready for more. A missing or empty file is started."""
    if not path.exists() or path.stat().st_size == 0:
        _append_line(path, expected_header)
        return []
    content = path.read_bytes()
    found_header, _, body = content.partition(b"\n")
    if found_header.rstrip() != expected_header.encode():
        raise DataError(
            f"{str(path)!r} is not this study's checkpoint: its seed, methods or simulator differ. Use another path."
        )
    # An interruption can leave the last line half written.
    *lines, unfinished = body.split(b"\n")
    os.truncate(path, len(content) - len(unfinished))
    if b"\n" not in content:
        _append_line(path, "")
    try:
        return [Run.from_json(line) for line in lines if line.strip()]
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"The checkpoint {str(path)!r} has a damaged line. Restore it, or use another path.") from error


def append(path: Path, run: Run) -> None:
    """Append a finished run.

    Data values quoted in its failure messages are masked, since a simulator may resample real patients.
    """
    names = {label for row in run.rows for label in row.values() if isinstance(label, str)}
    failures = [replace(failure, reason=masked(failure.reason, names=names)) for failure in run.failures]
    _append_line(path, replace(run, failures=failures).to_json())


def _append_line(path: Path, line: str) -> None:
    with path.open("ab") as file:
        file.write(line.encode() + b"\n")
