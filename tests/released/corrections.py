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
from unittest.mock import ANY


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


CORRECTIONS: list[Correction] = [
    Correction(
        files="mixture-common-posterior",
        questions="pointwise log-likelihood",
        columns=("(warnings)",),
        reason="The file does not record the order of its rows, and they were labelled by position without a word.",
        checked_by="test_units.py::test_a_file_that_does_not_record_the_order_of_its_rows_says_so",
        saved_results_too=True,
    ),
    Correction(
        files="joint-poisson-*",
        questions="status",
        columns=("warnings",),
        reason="The MPLE was warned of for a count of visits, though here it is close to maximum likelihood.",
        checked_by="test_joint_checks.py::test_few_visits_that_say_much_are_not_warned_of",
    ),
    Correction(
        files="joint-binomial-fit",
        questions="status",
        columns=("warnings",),
        reason="These counts are Poisson, and vary more than binomial ones, which went unwarned.",
        checked_by="test_joint_checks.py::test_the_dispersion_ratio_recovers_a_beta_binomials",
    ),
    Correction(
        files="joint-normal-fit",
        questions="predict risk",
        columns=("se", "lower", "upper"),
        reason="The errors held the derivative of the quadrature's own error, which shows in their fifth digit.",
        checked_by="test_joint_results.py::test_a_saved_fits_prediction_errors_are_those_of_a_finer_quadrature",
        saved_results_too=True,
    ),
    *(
        Correction(
            files=files,
            questions="summary",
            columns=("lower", "upper"),
            terms=(term,),
            reason="Satterthwaite's interval for an sd cannot reach zero, and lies too high when the sd is near it.",
            checked_by="test_joint_awkward.py::test_an_sd_near_zero_has_its_profile_interval",
        )
        for files, term in [
            ("joint-normal-fit", "sd(year)"),
            ("joint-poisson-fit", "sd(Intercept)"),
            ("joint-binomial-fit", "sd(Intercept)"),
        ]
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=columns,
            reason="The errors of a chosen penalty allowed too little for its bias.",
            checked_by="test_mixed_odds_intervals.py::"
            "test_a_chosen_penalty_has_the_errors_of_a_lighter_one_and_the_gap_between_their_estimates",
        )
        for files in ("mixed-distinct-*", "mixed-separate-fit")
        for questions, columns in [("*", ("se", "lower", "upper", "p_value")), ("cov", ("*",))]
    ),
    Correction(
        files="mixed-distinct-bootstrap",
        questions="draws",
        columns=("draw *",),
        reason="Every replicate shared the penalty's bias, so their spread did not allow for it.",
        checked_by="test_mixed_odds.py::test_a_bootstraps_errors_for_a_smooth_are_near_the_fits",
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=("upper",),
            reason="An sd's interval was symmetric in the variance, whose error grows with it.",
            checked_by="test_mixed_odds_intervals.py::"
            "test_an_sds_interval_is_normal_in_the_log_of_the_variance_and_a_clusters_noise",
        )
        for files, questions in [("mixed-shared-fit", "summary"), ("functions", "compare")]
    ),
    *(
        Correction(
            files="mixed-slopes-fit",
            questions=questions,
            columns=columns,
            reason="DPQL's error for the variance held its estimated scale fixed.",
            checked_by="test_mixed_odds_estimators.py::"
            "test_an_estimated_scale_takes_information_from_the_relative_covariance",
        )
        for questions, columns in [
            ("summary", ("se", "lower", "upper")),
            ("predict risk", ("se", "lower", "upper")),
            ("cov", ("with the first",)),
        ]
    ),
]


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
