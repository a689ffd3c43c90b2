"""What a model decides from its data: knots, levels, centring and times."""

from collections.abc import Callable

import numpy as np

from bayesclust._types import Column, Json, Label
from bayesclust.data.columns import levels_of
from frequentist.arrays import Array


class Choices:
    """Decisions by name. A saved result carries them, so that a later default cannot change what it means."""

    def __init__(self, stored: dict[str, Json], *, are_saved: bool = False) -> None:
        self.stored = stored
        self.are_saved = are_saved

    def within(self, name: str) -> "Choices":
        """Return the decisions about one part of a model."""
        return Choices(self.stored.setdefault(name, {}), are_saved=self.are_saved)

    def has(self, name: str) -> bool:
        """Tell whether a decision has been made."""
        return name in self.stored

    def rule(self, name: str, applies: bool) -> bool:
        """Tell whether a coding rule is used: if it `applies`, or for a saved result, if it was used at the fit."""
        if applies and not self.are_saved:
            self.stored[name] = True
        return name in self.stored

    def levels(self, name: str, values: Column) -> list[Label]:
        """Return the stored order of a column's levels, taking the column's own if there is none."""
        present = levels_of(values)
        # A file can hold the levels of a bytes column as Python prints them, such as "b'yes'".
        decoded = {repr(level.encode()): level for level in present if isinstance(level, str)}
        return [decoded.get(level, level) for level in self.value(name, lambda: present)]

    def value(self, name: str, decide: Callable[[], Json]) -> Json:
        """Return the stored decision, making it if there is none. It must be representable in JSON."""
        if name not in self.stored:
            self.stored[name] = decide()
        return self.stored[name]

    def array(self, name: str, decide: Callable[[], Array]) -> Array:
        """Return the stored array of this name, computing it if there is none."""

        def listed() -> dict[str, Json]:
            array = np.asarray(decide(), dtype=float)
            return {"shape": list(array.shape), "values": array.ravel().tolist()}

        stored = self.value(name, listed)
        return np.reshape(stored["values"], stored["shape"])
