"""Names for the kinds of value that cross the package's boundaries.

The two that stand for `Any` do so because a library returns values whose type depends on the input.
"""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from frequentist.arrays import Array


class _OtherFrame(Protocol):
    """A data frame of another library, such as Polars."""

    @property
    def columns(self) -> list[str]: ...


# What a user may give as data, and as one or more numbers.
Frame: TypeAlias = pd.DataFrame | _OtherFrame | Mapping[str, object]
Numbers: TypeAlias = ArrayLike
# A level, a study, a subgroup or an id.
Label: TypeAlias = str | int | float
# A checked column with no missing cell: floats, text, or a categorical.
Column: TypeAlias = Array | pd.Categorical
# What `json` writes and reads.
Json: TypeAlias = Any  # type: ignore[explicit-any]
# A NumPy array, or the PyTensor variable that stands for one in a graph.
Tensor: TypeAlias = Any  # type: ignore[explicit-any]
