"""Released answers that were wrong, and are no longer given.

The stored files are never rewritten. To correct a quantity on purpose, add an entry to `CORRECTIONS`, such as

    Correction(
        files="mixed-*-fit",
        questions="by_time",
        columns=("edf*",),
        reason="The count left out the intercept.",
        checked_by="test_mixed_odds.py::test_edf_matches_mgcv",
    )

Everything that no entry names stays pinned.
"""

from dataclasses import dataclass
from fnmatch import fnmatchcase


@dataclass(frozen=True)
class Correction:
    """Columns whose released values no longer hold. The columns themselves must still be there.

    Attributes
    ----------
    files, questions, columns
        Patterns, as in `fnmatch`, for the names of files in ``answers/``, and of the questions and columns in them.
    reason
        What was wrong.
    checked_by
        The test that checks the corrected value against something independent, as ``file::function``.
    saved_results_too
        Whether a result saved by the release also answers differently, as when a prediction's formula is corrected.
        A corrected estimator changes only fresh fits.
    """

    files: str
    questions: str
    columns: tuple[str, ...]
    reason: str
    checked_by: str
    saved_results_too: bool = False

    def covers(self, file, question, column):
        return (
            fnmatchcase(file, self.files)
            and fnmatchcase(question, self.questions)
            and any(fnmatchcase(column, pattern) for pattern in self.columns)
        )


CORRECTIONS: list[Correction] = []


def still_pinned(file, released, *, saved, corrections=CORRECTIONS):
    """Return a file's answers without the corrected columns. `saved` says that a saved result is being asked."""
    applying = [correction for correction in corrections if correction.saved_results_too or not saved]
    pinned = {}
    for question, columns in released.items():
        pinned[question] = {
            column: values
            for column, values in columns.items()
            if not any(correction.covers(file, question, column) for correction in applying)
        }
    return pinned
