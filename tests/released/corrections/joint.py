"""Corrected answers of the joint model."""

from released.corrections.correction import Correction

CORRECTIONS: list[Correction] = [
    Correction(
        files="joint-poisson-*",
        questions="status",
        columns=("warnings",),
        reason="The MPLE was warned of for a count of visits, though here it is close to maximum likelihood.",
        checked_by="joint/test_joint_checks.py::test_few_visits_that_say_much_are_not_warned_of",
    ),
    Correction(
        files="joint-binomial-fit",
        questions="status",
        columns=("warnings",),
        reason="These counts are Poisson, and vary more than binomial ones, which went unwarned.",
        checked_by="joint/test_joint_checks.py::test_the_dispersion_ratio_recovers_a_beta_binomials",
    ),
    Correction(
        files="joint-normal-fit",
        questions="predict risk",
        columns=("se", "lower", "upper"),
        reason="The errors held the derivative of the quadrature's own error, which shows in their fifth digit.",
        checked_by="joint/test_joint_results.py::test_a_saved_fits_prediction_errors_are_those_of_a_finer_quadrature",
        saved_results_too=True,
    ),
    *(
        Correction(
            files=files,
            questions="summary",
            columns=("lower", "upper"),
            terms=(term,),
            reason="Satterthwaite's interval for an sd cannot reach zero, and lies too high when the sd is near it.",
            checked_by="joint/test_joint_awkward.py::test_an_sd_near_zero_has_its_profile_interval",
        )
        for files, term in [
            ("joint-normal-fit", "sd(year)"),
            ("joint-poisson-fit", "sd(Intercept)"),
            ("joint-binomial-fit", "sd(Intercept)"),
        ]
    ),
    *(
        Correction(
            files="joint-normal-fit",
            questions=questions,
            columns=columns,
            reason="A marker's errors took its variances as known, and maximum likelihood makes those too small.",
            checked_by="joint/test_joint_defaults.py::test_with_balanced_visits_a_subjects_term_has_the_exact_t_interval",
            terms=terms,
        )
        for questions, columns, terms in [
            (
                "summary",
                ("se", "lower", "upper", "p_value"),
                ("Intercept", "year", "x1", "scale(w)", "year:x1", "sd(Intercept)", "sd(year)"),
            ),
            ("cov", ("with the first",), ()),
        ]
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=("lower", "upper"),
            terms=("sd(Intercept)", "sd(time)", "sd(residual)", "scale(residual)"),
            reason="Beyond the paper's model an sd's interval was normal on the log scale, and in it Satterthwaite's.",
            checked_by="joint/test_joint_estimators.py::test_the_general_estimator_gives_the_papers_intervals_and_checks",
        )
        for files, questions in [
            *((f"joint-{name}-fit", "summary") for name in ("markers", "slopes", "counts", "ordinal", "efron")),
            ("second-functions", "compare summary"),
        ]
    ),
    Correction(
        files="second-functions",
        questions="compare formatted",
        columns=("Estimate (95% CI)",),
        reason="It prints those intervals.",
        checked_by="joint/test_joint_estimators.py::test_the_general_estimator_gives_the_papers_intervals_and_checks",
    ),
    *(
        Correction(
            files=files,
            questions="predict risk",
            columns=("se", "lower", "upper"),
            reason="The errors came from 256 of Sobol's points, whose own error shows in their fourth digit.",
            checked_by="joint/test_joint_estimators.py::test_a_predictions_derivatives_are_those_of_finite_differences",
        )
        for files in ("joint-markers-fit", "joint-slopes-fit")
    ),
    Correction(
        files="joint-ordinal-fit",
        questions="random_effects",
        columns=("estimate", "se", "lower", "upper"),
        reason="A subject whose event lay within an interval counted as having survived all of it.",
        checked_by="joint/test_joint_defaults.py::test_effects_and_residuals_take_coarse_events_as_intervals",
    ),
    Correction(
        files="joint-normal-fit",
        questions="baseline",
        columns=("se", "lower", "upper"),
        reason="The baseline's knots were even in rank, and so too far apart at the ends, where its error moves most.",
        checked_by="mixture/test_strata.py::test_a_joint_fits_strata_have_the_errors_of_one_dense_covariance",
    ),
]
