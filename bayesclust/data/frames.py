"""From a user's data frame to complete rows of plain columns."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import narwhals as nw
import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import TO_KEEP_DROPPED, DataError, DataWarning, FitWarning, dropped, listing
from bayesclust._types import Column, Frame, Label
from bayesclust.data.columns import (
    Storage,
    as_numbers,
    encode_labels,
    is_missing,
    look_alike_levels,
    plain,
    require_exact_ids,
    unwrapped,
)
from frequentist.arrays import Array


def as_frame(data: Frame, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame, from a frame of any library that narwhals knows, or from a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        is_one_row = all(map(pd.api.types.is_scalar, data.values()))
        try:
            return pd.DataFrame(dict(data), index=[0] if is_one_row else None)
        except ValueError as error:
            raise DataError(f"{name} could not be read as columns: {error}.") from None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return pd.DataFrame({column.name: _as_pandas(column) for column in frame.iter_columns()})
    remedy = " Call collect() on it first." if isinstance(frame, nw.LazyFrame) else ""
    raise DataError(
        f"{name} must be a pandas or Polars data frame, or a mapping of columns; found {type(data).__name__}.{remedy}"
    )


def _as_pandas(column: nw.Series) -> Column | pd.Series:
    """Convert one column. narwhals's own conversion needs PyArrow, and sends integers with a null through floats."""
    if isinstance(column.dtype, nw.Enum):
        return pd.Categorical(column.to_list(), categories=list(column.dtype.categories), ordered=True)
    if column.implementation.is_pyarrow() and nw.is_ordered_categorical(column):
        return column.to_native().to_pandas()
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def require(frame: pd.DataFrame, names: Iterable[object], table: str = "the data") -> None:
    """Check that each name is exactly one column."""
    columns = list(frame.columns)
    for name in names:
        if not isinstance(name, str):
            raise DataError(f"Give a column by its name, as text; found {type(name).__name__}.")
        if columns.count(name) > 1:
            raise DataError(f"There are {columns.count(name)} columns named {name!r} in {table}. Keep one.")
        if name not in columns:
            raise DataError(f"There is no column {name!r} in {table}. {_where_to_find(name, frame)}")


def _where_to_find(name: str, frame: pd.DataFrame) -> str:
    """Return the likeliest remedy for a column that is not there."""
    columns = list(frame.columns)
    if name in frame.index.names:
        return "It is in the index: call reset_index() first."
    if any(separator in str(column) for column in columns for separator in ";\t|"):
        return f"The header reads {listing(columns, 2)}: read the file again with the right sep=."
    mostly_unnamed = sum(str(column).startswith("Unnamed:") for column in columns) >= len(columns) / 2
    if mostly_unnamed or (len(columns) == 1 and len(frame) > 5):
        return f"The header reads {listing(columns, 3)}: if the file has a title row, read it with skiprows=."
    return suggestion(name, columns)


@dataclass(frozen=True)
class Table:
    """The complete rows of the columns that a model uses.

    Attributes
    ----------
    columns, index
        The values by name, and the caller's index for these rows.
    missing, n_dropped
        The number of missing cells in each column that had any, and of the rows dropped for them.
    storage_types
        How a column was stored, where that matters.
    """

    columns: dict[str, Column]
    index: pd.Index
    missing: dict[str, int]
    n_dropped: int
    storage_types: dict[str, Storage] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array) -> "Table":
        """Return these rows, by position."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows])

    def only(self, names: Iterable[str]) -> "Table":
        """Return these columns."""
        return replace(self, columns={name: self.columns[name] for name in names})

    def with_columns(self, columns: Mapping[str, Column]) -> "Table":
        """Return the table with these columns in place of its own of the same names."""
        storage_types = {name: storage for name, storage in self.storage_types.items() if name not in columns}
        return replace(self, columns={**self.columns, **columns}, storage_types=storage_types)

    def ids(self, name: str) -> tuple[Array, list[Label]]:
        """Return a column of ids as codes and labels."""
        require_exact_ids(name, self.columns[name], self.storage_types.get(name))
        return encode_labels(self.columns[name])

    def frame(self) -> pd.DataFrame:
        """Return the rows as a data frame."""
        return pd.DataFrame(self.columns, index=self.index)

    def row_titles(self) -> list[str]:
        """Return each row as text, for a legend."""
        cells = []
        for name, values in self.columns.items():
            shown = map(bool, values) if self.storage_types.get(name) is Storage.BOOLEAN else values
            cells.append(
                [f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}" for value in shown]
            )
        return [", ".join(row) for row in zip(*cells)] or [""] * len(self)

    def warnings(self, unit: str = "rows", exempt: Collection[str] = ()) -> list[FitWarning]:
        """Return a warning for dropped rows, and for look-alike levels in all columns but the `exempt`."""
        can_impute = not set(self.missing) <= set(exempt)
        return self.dropped_warnings(unit, can_impute=can_impute) + self.look_alike_warnings(exempt)

    def dropped_warnings(self, unit: str = "rows", *, can_impute: bool = False) -> list[FitWarning]:
        """Return a warning that counts the dropped rows, if there were any."""
        if not self.n_dropped:
            return []
        counts = ", ".join(f"{name}: {count}" for name, count in self.missing.items())
        total = len(self) + self.n_dropped
        warning = dropped(self.n_dropped, total, f"{unit} for missing values ({counts})")
        return [DataWarning(f"{warning}{TO_KEEP_DROPPED}") if can_impute else warning]

    def look_alike_warnings(self, exempt: Collection[str] = ()) -> list[FitWarning]:
        """Return a warning for each column, but the `exempt`, with levels that look alike."""
        found: list[FitWarning] = []
        for name, values in self.columns.items():
            if values.dtype.kind == "O" and name not in exempt:
                found += look_alike_levels(name, values)
        return found

    def fingerprint(self) -> str:
        """Return a hash of the values that ignores the order of rows, and how most columns were stored."""
        header, numbers = self._as_numbers()
        in_order = np.ascontiguousarray(numbers[:, np.lexsort(numbers)])
        return hashlib.sha256(header.encode() + in_order.tobytes()).hexdigest()

    def content_order(self) -> Array:
        """Return an order of the rows that depends on their values alone."""
        _, numbers = self._as_numbers()
        return np.lexsort(numbers)

    def _as_numbers(self) -> tuple[str, Array]:
        """Return the columns' names and labels as text, and their values or codes as (columns, rows)."""
        header = ""
        numbers = []
        for name in sorted(self.columns):
            values = _as_hashed(self.columns[name], self.storage_types.get(name))
            header += name
            if values.dtype.kind != "f":
                values, labels = encode_labels(values)
                header += repr(labels)
            # Adding zero makes -0.0 the same as 0.0.
            numbers.append(np.asarray(values, dtype="<f8") + 0.0)
        return header, np.array(numbers)


def _as_hashed(values: Column, storage: Storage | None) -> Column:
    """Return a column in the form that the fingerprints of format 1 hash."""
    if storage is Storage.SINGLE_PRECISION:
        return values.astype(np.float32).astype(float)
    if storage is Storage.LONG_INTEGER_OBJECTS:
        return values.astype(float)
    if storage is Storage.ORDERED_DICTIONARY:
        return np.asarray(values, dtype=object)
    if storage is Storage.BYTES and isinstance(values, pd.Categorical):
        return values.rename_categories(lambda text: repr(text.encode()))
    if storage is Storage.BYTES:
        return np.array([repr(text.encode()) for text in values], dtype=object)
    return values


def read_table(
    data: Frame,
    names: Iterable[str],
    *,
    table: str = "the data",
    drop: bool = True,
    empty: bool = False,
    blanks: Mapping[str, float] | None = None,
) -> Table:
    """Copy the named columns. Rows with a missing value are dropped and counted, or refused if not `drop`.

    `table` names the frame in messages. It must have a complete row, unless it may be `empty`. In the columns of
    `blanks`, a missing cell stands for the number given, unless the row lacks two of them.
    """
    frame = as_frame(data, table)
    names = list(names)
    require(frame, names, table)
    missing_cells = {name: is_missing(frame[name]) for name in names}
    blank_cells = {name: missing_cells[name] for name in blanks or {}}
    lacks_two = np.sum(list(blank_cells.values()), axis=0) > 1
    missing_cells |= {name: cells & lacks_two for name, cells in blank_cells.items()}
    missing = {name: int(cells.sum()) for name, cells in missing_cells.items() if cells.any()}
    if missing and not drop:
        raise DataError(f"There are missing values in {table} (by column: {missing}). Fill them in or drop those rows.")
    keep = ~np.any([*missing_cells.values(), np.zeros(len(frame), bool)], axis=0)
    if not keep.any() and not empty:
        reason = f"none is complete (missing, by column: {missing})" if len(frame) else "there are none"
        raise DataError(f"No rows of {table} can be used: {reason}.")
    columns = {}
    storage_types = {}
    for name in missing_cells:
        column = unwrapped(frame[name])
        if blanks and name in blanks:
            values, storage = _with_blanks_filled(column[keep], blank_cells[name][keep], blanks[name])
        else:
            values, storage = plain(column[keep] if missing else column)
        columns[name] = values.copy()
        if storage is not None:
            storage_types[name] = storage
    return Table(columns, frame.index[keep], missing, int((~keep).sum()), storage_types)


def _with_blanks_filled(column: pd.Series, is_blank: Array, number: float) -> tuple[Column, Storage | None]:
    """Return a column of numbers, which may be infinite, with `number` in its blank cells."""
    filled = np.full(len(column), number)
    if is_blank.all():
        return filled, None
    values, storage = plain(column[~is_blank])
    is_finite = np.asarray(values != np.inf)
    filled[~is_blank] = np.inf
    filled[np.flatnonzero(~is_blank)[is_finite]] = as_numbers(str(column.name), values[is_finite])
    return filled, storage
