"""The form of an entry."""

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
    terms
        If given, only the rows with one of these in their column ``term`` are corrected.
    """

    files: str
    questions: str
    columns: tuple[str, ...]
    reason: str
    checked_by: str
    saved_results_too: bool = False
    terms: tuple[str, ...] = ()

    def covers(self, file, question, column):
        return (
            fnmatchcase(file, self.files)
            and fnmatchcase(question, self.questions)
            and any(fnmatchcase(column, pattern) for pattern in self.columns)
        )
