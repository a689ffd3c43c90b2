"""Corrected answers of the odds models."""

from released.corrections.correction import Correction

DEFAULTS = "odds/test_odds_defaults.py::"
ERRORS = ("se", "lower", "upper", "p_value", "with the first")

CORRECTIONS: list[Correction] = [
    *(
        Correction(
            files=files,
            questions=questions,
            columns=columns,
            reason="The errors of a chosen penalty allowed too little for its bias.",
            checked_by="odds/test_mixed_odds_intervals.py::"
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
        checked_by="odds/test_mixed_odds.py::test_a_bootstraps_errors_for_a_smooth_are_near_the_fits",
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=("upper",),
            reason="An sd's interval was symmetric in the variance, whose error grows with it.",
            checked_by="odds/test_mixed_odds_intervals.py::"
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
            checked_by="odds/test_mixed_odds_estimators.py::"
            "test_an_estimated_scale_takes_information_from_the_relative_covariance",
        )
        for questions, columns in [
            ("summary", ("se", "lower", "upper")),
            ("predict risk", ("se", "lower", "upper")),
            ("cov", ("with the first",)),
        ]
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=columns,
            reason="Weighted pairs kept the plain sandwich for a term that rests on few of the clusters.",
            checked_by=f"{DEFAULTS}test_an_effect_that_differs_between_its_three_centres_has_few_degrees_of_freedom",
        )
        for files, questions, columns in [
            ("robust-events-fit", "*", ERRORS),
            ("robust-kernel-fit", "*", ERRORS),
            ("functions", "compare", (*ERRORS, "difference_in_se")),
            ("functions", "hausman, classical", ("statistic", "p_value", "(warnings)")),
            # const() weights the times by their errors, so its estimates move too.
            ("robust-constant-*", "*", ("estimate", "draw *", *ERRORS)),
        ]
    ),
    Correction(
        files="robust-firth-fit",
        questions="odds_ratio",
        columns=("lower", "upper"),
        reason="An odds ratio took Wald's interval, where the summary took the penalised profile.",
        checked_by=f"{DEFAULTS}test_odds_ratios_and_tests_under_separation_come_from_the_profile",
    ),
    Correction(
        files="robust-firth-pairs-fit",
        questions="*",
        columns=("estimate", *ERRORS),
        reason="In clusters of over two, the pairs' criterion was flatter than a likelihood, so the penalty overshot.",
        checked_by="odds/test_odds_awkward.py::test_firth_and_its_profile_equal_brute_force",
    ),
    Correction(
        files="mixed-causes-fit",
        questions="summary",
        columns=("upper",),
        terms=("sd(Intercept)",),
        reason="Two-stage's upper limit for an sd grew exponentially with an error that came from small clusters.",
        checked_by="odds/test_levels.py::test_a_large_error_does_not_make_an_sds_upper_limit_enormous",
    ),
    Correction(
        files="mixed-*-fit",
        questions="contrast of areas",
        columns=("estimate", *ERRORS, "(warnings)"),
        reason="An area joined a fit's few times by straight lines, from 0.",
        checked_by=f"{DEFAULTS}test_a_restricted_mean_is_kaplan_and_meiers_however_few_the_times",
        saved_results_too=True,
    ),
]
