"""Released answers that were wrong, and are no longer given.

The stored files are never rewritten. To correct a quantity on purpose, add an entry to its model's module, such as

    Correction(
        files="mixed-*-fit",
        questions="by_time",
        columns=("edf*",),
        reason="The count left out the intercept.",
        checked_by="odds/test_mixed_odds.py::test_edf_matches_mgcv",
    )

Everything that no entry names stays pinned.
"""

from unittest.mock import ANY

from released.corrections import joint, mixture, odds, tables
from released.corrections.correction import Correction

CORRECTIONS: list[Correction] = [*odds.CORRECTIONS, *mixture.CORRECTIONS, *joint.CORRECTIONS, *tables.CORRECTIONS]


def still_pinned(file, released, *, saved, corrections=CORRECTIONS):
    """Return a file's answers without the corrected cells. `saved` says that a saved result is being asked."""
    applying = [correction for correction in corrections if correction.saved_results_too or not saved]
    pinned = {}
    for question, columns in released.items():
        pinned[question] = {}
        for column, values in columns.items():
            covering = [correction for correction in applying if correction.covers(file, question, column)]
            if not covering:
                pinned[question][column] = values
            elif all(correction.terms for correction in covering):
                freed = {term for correction in covering for term in correction.terms}
                rows = zip(columns["term"], values, strict=True)
                pinned[question][column] = [ANY if term in freed else value for term, value in rows]
    return pinned
