"""Conversion of one column, however it is stored, to floats, text or a categorical; and its labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import Enum, auto

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from bayesclust._options import as_decimals
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Column, Label
from frequentist.arrays import Array

# Above this, a float no longer tells one whole number from the next.
LARGEST_EXACT = 2**53
# Text is taken for badly read numbers if this share of its different values look like numbers.
NUMBER_SHARE = 0.4
_NUMBER_LIKE = re.compile(r"\s*[<>~$€£]?\s*[-+\u2212]?[\d.,'\s]*\d[\d.,\s]*([eE][-+]?\d+)?\s*%?\s*")
# pandas's names for what a column of objects holds.
_NUMERIC_KINDS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
_TIME_KINDS = ("datetime", "datetime64", "date", "timedelta", "timedelta64", "period", "time")


class Storage(Enum):
    """A column's original storage type, where that still matters after `plain` has converted it."""

    SINGLE_PRECISION = auto()
    LONG_INTEGER_OBJECTS = auto()
    BYTES = auto()
    LABELLED_NUMBERS = auto()
    BOOLEAN = auto()
    ORDERED_DICTIONARY = auto()


def unwrapped(column: pd.Series) -> pd.Series:
    """Return a column that is not sparse, with a database's buffers as bytes and Stata's missing codes as missing."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer", "unknown-array"):
        return pd.Series([_unwrapped_cell(cell) for cell in column], column.index, dtype=object, name=column.name)
    return column


def _unwrapped_cell(cell: object) -> object:
    if isinstance(cell, StataMissingValue):
        return None
    return bytes(cell) if isinstance(cell, bytearray | memoryview) else cell


def is_missing(column: pd.Series) -> Array:
    """Mark the cells that are missing or blank."""
    column = unwrapped(column)
    if pd.api.types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    missing = column.isna().to_numpy(dtype=bool)
    if column.dtype.kind in "iubmM":
        return missing
    codes, values = pd.factorize(column.astype(object))
    # The last entry is for the code -1, of a missing cell.
    blank = np.array([isinstance(value, str | bytes) and not value.strip() for value in values] + [False])
    return missing | blank[codes]


def plain(column: pd.Series) -> tuple[Column, Storage | None]:
    """Return a column with no missing cell as floats, a categorical with only its used levels, or text.

    Whole numbers too long for a float are labels, and become text. Single-precision numbers become the decimals that
    they were typed as.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_categorical(column)
    if _is_ordered_dictionary(column):
        categorical = column.array.__arrow_array__().to_pandas()
        return _plain_categorical(categorical)[0], Storage.ORDERED_DICTIONARY
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        return as_decimals(column.to_numpy(dtype=f"f{column.dtype.itemsize}")), Storage.SINGLE_PRECISION
    if column.dtype.kind in "iu" and len(column) and max(int(column.max()), -int(column.min())) > LARGEST_EXACT:
        return np.array([str(value) for value in column], dtype=object), None
    if column.dtype.kind in "iubf":
        return column.to_numpy(dtype=float), Storage.BOOLEAN if column.dtype.kind == "b" else None
    values = column.to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(values)
    if column.dtype.kind in "mM" or kind in _TIME_KINDS:
        raise DataError(
            f"Column {column.name!r} holds dates or durations, such as {values[0]}. Give plain numbers in a unit of "
            "your choice, for example (end - start).dt.days."
        )
    if kind in _NUMERIC_KINDS:
        return _plain_numbers(values, kind)
    if kind == "bytes":
        return np.array(_decoded(column.name, values), dtype=object), Storage.BYTES
    return (values if kind == "string" else np.array([str(value) for value in values], dtype=object)), None


def _is_ordered_dictionary(column: pd.Series) -> bool:
    """Tell whether a column is Arrow's form of an ordered factor with text for levels."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return False
    is_ordered = getattr(column.dtype.pyarrow_dtype, "ordered", False)
    return is_ordered and pd.api.types.infer_dtype(column.to_numpy(dtype=object)) == "string"


def _plain_categorical(column: pd.Series) -> tuple[Column, Storage | None]:
    categories = column.dtype.categories
    used = pd.Categorical(column).remove_unused_categories()
    labels = used.categories
    storage = None
    if categories.inferred_type == "bytes":
        labels = _decoded(column.name, labels)
        storage = Storage.BYTES
    elif categories.inferred_type in ("floating", "mixed", "mixed-integer", "mixed-integer-float"):
        storage = Storage.LABELLED_NUMBERS
    levels = pd.Index(tidy_labels(labels), dtype=object)
    return pd.Categorical.from_codes(used.codes, levels, ordered=used.ordered), storage


def _plain_numbers(values: Array, kind: str) -> tuple[Column, Storage | None]:
    """Convert a column of Python number objects, as a database driver gives them."""
    floats = values.astype(float)
    are_whole = bool(np.isfinite(floats).all() and (floats % 1 == 0).all())
    if kind != "floating" and are_whole and np.abs(floats).max(initial=0.0) >= LARGEST_EXACT:
        return np.array([str(int(value)) for value in values], dtype=object), Storage.LONG_INTEGER_OBJECTS
    if len(values) and all(isinstance(value, np.float32) for value in values):
        return as_decimals(values.astype(np.float32)), Storage.SINGLE_PRECISION
    return floats, Storage.BOOLEAN if kind == "boolean" else None


def _decoded(name: object, values: Iterable[bytes]) -> list[str]:
    try:
        return [value.decode() for value in values]
    except UnicodeDecodeError as error:
        raise DataError(
            f"Column {name!r} holds bytes that are not UTF-8, such as {error.object!r}. Decode it with the file's own"
            " encoding, for example .str.decode('latin-1')."
        ) from None


def require_exact_ids(name: str, values: Column, storage: Storage | None) -> None:
    """Refuse ids that were stored as floats too coarse to keep them apart."""
    largest_exact = 2**24 if storage is Storage.SINGLE_PRECISION else LARGEST_EXACT
    if values.dtype.kind == "f" and np.abs(values).max(initial=0.0) > largest_exact:
        raise DataError(
            f"The ids in {name!r} are stored as floats, and at {np.abs(values).max():.3g} a float cannot tell"
            " neighbouring ids apart, so some may have merged. Read the column again as text, with"
            f" dtype={{{name!r}: str}}. If they are known to be distinct, convert them with .astype('int64')."
        )


def _tidy_label(value: object) -> Label:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float) else str(value)


def tidy_labels(values: Iterable[object]) -> list[Label]:
    """Return labels as Python text and numbers, with 2.0 as 2."""
    return [_tidy_label(value) for value in values]


def encode_labels(values: Column) -> tuple[Array, list[Label]]:
    """Return integer codes and their labels, in a categorical's own order or else sorted."""
    codes, labels = pd.factorize(values, sort=True)
    if labels.dtype.kind in "iu":
        return codes, np.asarray(labels).tolist()
    if labels.dtype.kind == "f" and (np.abs(labels) < LARGEST_EXACT).all() and (labels % 1 == 0).all():
        # The same as below, but fast for a million ids.
        return codes, np.asarray(labels).astype(np.int64).tolist()
    return codes, tidy_labels(labels)


def levels_of(values: Column) -> list[Label]:
    """Return a column's distinct labels, in the order of `encode_labels`."""
    return encode_labels(values)[1]


def codes_among(name: str, values: Column, levels: Sequence[object]) -> Array:
    """Return each value's place among the levels seen in the fit."""
    codes, labels = encode_labels(values)
    places = {level: place for place, level in enumerate(levels)}
    unseen = [label for label in labels if label not in places]
    if unseen:
        raise DataError(
            f"{name!r} has the level {listing(unseen)}, which the fit never saw. It knows {listing(levels, 12)}."
        )
    return np.array([places[label] for label in labels], dtype=int)[codes]


def as_numbers(name: str, values: Column) -> Array:
    """Return finite floats, or explain why the column is not."""
    array = np.asarray(values)
    if array.dtype.kind == "O" and pd.api.types.infer_dtype(array) in _NUMERIC_KINDS:
        array = array.astype(float)
    if array.dtype.kind not in "iubf":
        raise text_not_numbers(name, values)
    wrong = array[~np.isfinite(array)]
    if len(wrong):
        raise DataError(
            f"{name!r} must be finite, but is {listing(wrong.astype(str))} in {len(wrong)} rows. Correct or remove"
            " them."
        )
    return array.astype(float, copy=False)


def looks_like_numbers(values: Column) -> bool:
    """Tell whether a column of labels was probably meant to be numeric."""
    if values.dtype.kind != "O":
        return False
    sample = pd.unique(np.asarray(values))[:1000]
    return bool(np.mean([_NUMBER_LIKE.fullmatch(str(value)) is not None for value in sample]) >= NUMBER_SHARE)


def text_not_numbers(name: str, values: Column) -> DataError:
    """Return the error for labels where numbers are needed, naming the values that are not numbers."""
    distinct = pd.unique(np.asarray(values))
    non_numeric = distinct[pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").isna().to_numpy()]
    cause = f"because of {listing(non_numeric)}" if len(non_numeric) else f"such as {listing(distinct, 3)}"
    if isinstance(values, pd.Categorical):
        return DataError(
            f"Column {name!r} is categorical, not numbers, {cause}. If it is from SPSS or Stata, read the file with"
            " convert_categoricals=False, and set any code for a missing value to NaN. Else convert it with"
            " pandas.to_numeric."
        )
    return DataError(
        f"Column {name!r} is text, not numbers, {cause}. Read the file again with decimal=, thousands= or "
        "na_values= to suit, or convert it with pandas.to_numeric."
    )


def _normalised(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).split()).casefold().rstrip(".")


def canonical_id(label: Label) -> str:
    """Return an id without its case, spaces and redundant zeros: "p7" for "P 007", and "7" for "7.0"."""
    return re.sub(r"(?<![\d.])0+(?=\d)|\.0+$", "", _normalised(str(label)))


def look_alike_levels(name: str, values: Column) -> list[FitWarning]:
    """Warn of labels that differ only by case or spaces."""
    groups: dict[str, list[str]] = {}
    for label in pd.unique(values):
        if isinstance(label, str):
            groups.setdefault(_normalised(label), []).append(label)
    alike = [label for group in groups.values() if len(group) > 1 for label in sorted(group)]
    if not alike:
        return []
    return [
        DataWarning(
            f"Column {name!r} has levels that differ only by case, spaces or the like, and they are kept apart: "
            f"{listing(alike, 8)}. If they mean the same, clean them with .str.strip().str.lower()."
        )
    ]
