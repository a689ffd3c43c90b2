"""Corrected answers of the odds models."""

from released.corrections.correction import Correction

CORRECTIONS: list[Correction] = [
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
