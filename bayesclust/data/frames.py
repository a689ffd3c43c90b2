"""From a user's data frame to complete rows of plain columns."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Column, Frame, Label
from frequentist.arrays import Array

_NUMBER_LIKE = re.compile(r"\s*[<>~$€£]?\s*[-+\u2212]?[\d.,'\s]*\d[\d.,\s]*([eE][-+]?\d+)?\s*%?\s*")
MAX_TEXT_LEVELS = 50


def as_frame(data: Frame, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame, from one of pandas or Polars or from a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data), index=[0] if all(map(pd.api.types.is_scalar, data.values())) else None)
        except ValueError as error:
            raise DataError(f"{name} could not be read as columns: {error}.") from None
    raise DataError(
        f"{name} must be a pandas or Polars data frame, or a mapping of columns; found {type(data).__name__}."
    )


def _from_polars(column: pd.Series) -> Column | pd.Series:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy() if column.dtype.is_float() else pd.Series(column.to_list())


def require(frame: pd.DataFrame, names: Iterable[object], table: str = "the data") -> None:
    """Check that each name is exactly one column."""
    columns = list(frame.columns)
    for name in names:
        if not isinstance(name, str):
            raise DataError(f"Give a column by its name, as text; found {type(name).__name__}.")
        if columns.count(name) > 1:
            raise DataError(f"There are {columns.count(name)} columns named {name!r} in {table}. Keep one.")
        if name in columns:
            continue
        hint = suggestion(name, columns)
        if name in frame.index.names:
            hint = "It is in the index: call reset_index() first."
        elif any(re.search(r"[;\t|]", str(column)) for column in columns):
            hint = f"The header reads {listing(columns, 2)}: read the file again with the right sep=."
        elif (len(columns) == 1 and len(frame) > 5) or sum(
            str(column).startswith("Unnamed:") for column in columns
        ) >= len(columns) / 2:
            hint = f"The header reads {listing(columns, 3)}: if the file has a title row, read it with skiprows=."
        raise DataError(f"There is no column {name!r} in {table}. {hint}")


def is_missing(column: pd.Series) -> Array:
    """Mark the cells that are missing or blank."""
    missing = column.isna().to_numpy(dtype=bool)
    if pd.api.types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "iubmM":
        return missing
    codes, values = pd.factorize(column.astype(object))
    blank = np.array([isinstance(value, str) and not value.strip() for value in values] + [False])
    return missing | blank[codes]


def plain(column: pd.Series) -> Column:
    """Return a column with no missing cell as floats, a categorical with only its used levels, or text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = pd.Categorical(column).remove_unused_categories()
        return pd.Categorical.from_codes(used.codes, pd.Index(tidy_labels(used.categories), dtype=object))
    if column.dtype.kind in "iu" and len(column) and max(abs(int(column.max())), abs(int(column.min()))) > 2**53:
        return np.array([str(value) for value in column], dtype=object)
    if column.dtype.kind in "iubf":
        return column.to_numpy(dtype=float)
    values = column.to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(values)
    if column.dtype.kind in "mM" or kind in (
        "datetime",
        "datetime64",
        "date",
        "timedelta",
        "timedelta64",
        "period",
        "time",
    ):
        raise DataError(
            f"Column {column.name!r} holds dates or durations, such as {values[0]}. Give plain numbers in a unit of "
            "your choice, for example (end - start).dt.days."
        )
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return values.astype(float)
    return values if kind == "string" else np.array([str(value) for value in values], dtype=object)


def tidy_labels(values: Iterable[object]) -> list[Label]:
    """Return labels as Python text and numbers, with 2.0 as 2."""
    labels = [value.item() if isinstance(value, np.generic) else value for value in values]
    return [
        (
            int(label)
            if isinstance(label, float) and label.is_integer()
            else label
            if isinstance(label, int | float)
            else str(label)
        )
        for label in labels
    ]


def encode_labels(values: Column) -> tuple[Array, list[Label]]:
    """Return integer codes and their labels, in a categorical's own order or else sorted."""
    codes, labels = pd.factorize(values, sort=True)
    if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all():
        return codes, np.asarray(labels).astype(np.int64).tolist()
    return codes, tidy_labels(labels)


def levels_of(values: Column) -> list[Label]:
    """Return the labels alone."""
    return encode_labels(values)[1]


def codes_among(name: str, values: Column, levels: Sequence[Label | None]) -> Array:
    """Return each value's place among the levels seen in the fit."""
    codes, labels = encode_labels(values)
    unseen = [label for label in labels if label not in levels]
    if unseen:
        raise DataError(
            f"{name!r} has the level {listing(unseen)}, which the fit never saw. It knows {listing(levels, 12)}."
        )
    return np.array([levels.index(label) for label in labels], dtype=int)[codes]


def as_numbers(name: str, values: Column) -> Array:
    """Return finite floats, or explain why the column is not."""
    array = np.asarray(values)
    if array.dtype.kind == "O" and pd.api.types.infer_dtype(array) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "boolean",
    ):
        array = array.astype(float)
    if array.dtype.kind not in "iubf":
        raise DataError(_text_message(name, array))
    if not np.isfinite(array).all():
        wrong = array[~np.isfinite(array)]
        raise DataError(
            f"{name!r} must be finite, but is {listing(wrong.astype(str))} in {len(wrong)} rows. Correct or remove"
            " them."
        )
    return array.astype(float, copy=False)


def _text_message(name: str, values: Array) -> str:
    distinct = pd.unique(values)
    stubborn = distinct[pd.isna(pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")).to_numpy()]
    cause = f"because of {listing(stubborn)}" if len(stubborn) else f"such as {listing(distinct, 3)}"
    return (
        f"Column {name!r} is text, not numbers, {cause}. Read the file again with decimal=, thousands= or "
        "na_values= to suit, or convert it with pandas.to_numeric."
    )


def refuse_numbers_as_text(name: str, values: Array) -> None:
    """Refuse a text covariate that was probably meant to be numeric."""
    distinct = pd.unique(values)
    escape = f" If these really are levels, write C({name}) or make the column categorical."
    if np.mean([bool(_NUMBER_LIKE.fullmatch(value)) for value in distinct[:1000]]) >= 0.4:
        raise DataError(_text_message(name, values) + escape)
    if len(distinct) > MAX_TEXT_LEVELS:
        raise DataError(
            f"Column {name!r} is text with {len(distinct)} different values: {listing(distinct, 4)}.{escape}"
        )


def look_alike_levels(name: str, values: Column) -> list[FitWarning]:
    """Warn of labels that differ only by case or spaces."""
    groups: dict[str, list[str]] = {}
    for label in pd.unique(values):
        if isinstance(label, str):
            groups.setdefault("".join(unicodedata.normalize("NFKC", label).split()).casefold().rstrip("."), []).append(
                label
            )
    alike = [label for group in groups.values() if len(group) > 1 for label in sorted(group)]
    if not alike:
        return []
    return [
        DataWarning(
            f"Column {name!r} has levels that differ only by case, spaces or the like, and they are kept apart: "
            f"{listing(alike, 8)}. If they mean the same, clean them with .str.strip().str.lower()."
        )
    ]


@dataclass(frozen=True)
class Table:
    """The complete rows of the columns that a model uses. `index` is the caller's, for those rows."""

    columns: dict[str, Column]
    index: pd.Index
    missing: dict[str, int]
    n_dropped: int

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array) -> "Table":
        """Return these rows, by position."""
        return Table(
            {name: values[rows] for name, values in self.columns.items()},
            self.index[rows],
            self.missing,
            self.n_dropped,
        )

    def only(self, names: Iterable[str]) -> "Table":
        """Return these columns."""
        return Table({name: self.columns[name] for name in names}, self.index, self.missing, self.n_dropped)

    def frame(self) -> pd.DataFrame:
        """Return the rows as a data frame."""
        return pd.DataFrame(self.columns, index=self.index)

    def row_titles(self) -> list[str]:
        """Return each row as text, for a legend."""
        cells = [
            [f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}" for value in values]
            for name, values in self.columns.items()
        ]
        return [", ".join(row) for row in zip(*cells)] or [""] * len(self)

    def warnings(self, unit: str = "rows", exempt: Collection[str] = ()) -> list[FitWarning]:
        """Return a warning for dropped rows, and for look-alike levels in all columns but the `exempt`."""
        return self.dropped_warnings(unit) + self.look_alike_warnings(exempt)

    def dropped_warnings(self, unit: str = "rows") -> list[FitWarning]:
        """Return a warning that counts the dropped rows, if there were any."""
        if not self.n_dropped:
            return []
        counts = ", ".join(f"{name}: {count}" for name, count in self.missing.items())
        total = len(self) + self.n_dropped
        return [DataWarning(f"Dropped {self.n_dropped} of {total} {unit} for missing values ({counts}).")]

    def look_alike_warnings(self, exempt: Collection[str] = ()) -> list[FitWarning]:
        """Return a warning for each column, but the `exempt`, with levels that look alike."""
        found: list[FitWarning] = []
        for name, values in self.columns.items():
            if values.dtype.kind == "O" and name not in exempt:
                found += look_alike_levels(name, values)
        return found

    def fingerprint(self) -> str:
        """Return a hash of the values that ignores the order of rows and how the columns were stored."""
        digest, matrix = hashlib.sha256(), []
        for name in sorted(self.columns):
            values = self.columns[name]
            digest.update(name.encode())
            if values.dtype.kind != "f":
                values, labels = encode_labels(values)
                digest.update(repr(labels).encode())
            matrix.append(np.asarray(values, dtype="<f8") + 0.0)
        stacked = np.array(matrix)
        digest.update(np.ascontiguousarray(stacked[:, np.lexsort(stacked)]).tobytes())
        return digest.hexdigest()


def read_table(
    data: Frame, names: Iterable[str], *, table: str = "the data", drop: bool = True, empty: bool = False
) -> Table:
    """Copy the named columns. Rows with a missing value are dropped and counted, or refused if not `drop`."""
    frame, names = as_frame(data, table), list(names)
    require(frame, names, table)
    holes = {name: is_missing(frame[name]) for name in names}
    missing = {name: int(hole.sum()) for name, hole in holes.items() if hole.any()}
    if missing and not drop:
        raise DataError(f"There are missing values in {table} (by column: {missing}). Fill them in or drop those rows.")
    keep = ~np.any([*holes.values(), np.zeros(len(frame), bool)], axis=0)
    if not keep.any() and not empty:
        reason = f"none is complete (missing, by column: {missing})" if len(frame) else "there are none"
        raise DataError(f"No rows of {table} can be used: {reason}.")
    columns = {name: plain(frame[name][keep] if missing else frame[name]).copy() for name in holes}
    return Table(columns, frame.index[keep], missing, int((~keep).sum()))
