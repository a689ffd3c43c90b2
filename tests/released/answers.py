"""Answers in one plain form, their files, and their comparison.

An answer is a mapping from a column's name to its values. Names in brackets are not a table's columns: "(index)" is
its index, and "(warnings)" the classes of the warnings that the question raised.
"""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesclust as bc

FOLDER = Path(__file__).parent / "answers"
STORED_DIGITS = 10


def with_warnings(call):
    """Return what `call` gives, and the names of the classes of the package's warnings that it raised."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", bc.FitWarning)
        # The questions are of the fitted rows, ids and all. The warning that those are not used is tested elsewhere.
        warnings.filterwarnings("ignore", "new_data names the (clusters|subjects)", bc.DataWarning)
        value = call()
    return value, sorted({one.category.__name__ for one in raised if issubclass(one.category, bc.FitWarning)})


def ask(questions):
    """Return the answer to each of a mapping of named calls."""
    found = {}
    for name, question in questions.items():
        value, raised = with_warnings(question)
        found[name] = _as_columns(value) | {"(warnings)": raised}
    return found


def _as_columns(value):
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        columns = {str(name): _plain(value[name].tolist()) for name in value}
        return columns | {"(index)": _plain(value.index.tolist())}
    if isinstance(value, dict):
        return {name: _plain(np.atleast_1d(np.array(entry, dtype=object)).tolist()) for name, entry in value.items()}
    return {"(value)": _plain(np.ravel(value).tolist())}


def _plain(value):
    """Return a value that strict JSON can hold."""
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return _plain(value.item())
    if pd.isna(value):
        return None
    if isinstance(value, float):
        return float(f"{value:.{STORED_DIGITS}g}") if math.isfinite(value) else str(value)
    return value


def write(name, answers):
    """Write a line for each column. A file that exists is never replaced."""
    blocks = []
    for question, columns in answers.items():
        lines = [f"  {json.dumps(column)}: {json.dumps(values)}" for column, values in columns.items()]
        blocks.append(f" {json.dumps(question)}: {{\n" + ",\n".join(lines) + "\n }")
    with (FOLDER / f"{name}.json").open("x") as file:
        file.write("{\n" + ",\n".join(blocks) + "\n}\n")


def read(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def differences(released, current, tolerance):
    """Describe each released column that is gone or has other values. Columns added since do not count."""
    found = []
    for question, columns in released.items():
        for column, expected in columns.items():
            values = current.get(question, {}).get(column)
            if values is None:
                found.append(f"{question}: {column} is gone")
            elif len(values) != len(expected):
                found.append(f"{question}: {column} was {expected}, and is {values}")
            else:
                moved = [row for row in range(len(values)) if not _agree(expected[row], values[row], tolerance)]
                if moved:
                    row = moved[0]
                    found.append(
                        f"{question}: {column} differs in {len(moved)} of {len(values)} rows;"
                        f" row {row} was {expected[row]!r}, and is {values[row]!r}"
                    )
    return found


def _agree(expected, value, tolerance):
    """The tolerance is relative, but absolute for numbers under a tenth, whose digits may be only rounding."""
    if isinstance(expected, float) and isinstance(value, int | float):
        return abs(value - expected) <= tolerance * max(abs(expected), 0.1)
    return value == expected
