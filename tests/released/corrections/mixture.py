"""Corrected answers of the mixture model."""

from released.corrections.correction import Correction

CORRECTIONS: list[Correction] = [
    Correction(
        files="mixture-common-posterior",
        questions="pointwise log-likelihood",
        columns=("(warnings)",),
        reason="The file does not record the order of its rows, and they were labelled by position without a word.",
        checked_by="results/test_units.py::test_a_file_that_does_not_record_the_order_of_its_rows_says_so",
        saved_results_too=True,
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=columns,
            reason="A term that rests on few clusters had too small a sandwich, and the normal law in place of its t.",
            checked_by="mixture/test_mixture_awkward.py::"
            "test_a_term_that_rests_on_three_centres_has_its_own_error_and_degrees_of_freedom",
        )
        for files, questions, columns in [
            ("mixture-families-fit", "*", ("se", "lower", "upper", "p_value")),
            ("mixture-weighted-fit", "*", ("lower", "upper", "p_value")),
            ("mixture-causes-fit", "*", ("se", "lower", "upper", "p_value")),
            ("mixture-causes-fit", "cov", ("with the first",)),
            ("mixture-causes-fit", "status", ("warnings",)),
        ]
    ),
    *(
        Correction(
            files=files,
            questions=questions,
            columns=("se", "lower", "upper", "p_value"),
            reason="The errors of H were known at a few knots, and taken as straight between them.",
            checked_by="mixture/test_strata.py::test_sandwich_errors_of_predictions_are_the_infinitesimal_jackknifes",
            saved_results_too=True,
        )
        for files in ("mixture-causes-fit", "mixture-weighted-fit")
        for questions in ("predict risk", "predict from a landmark", "contrast*")
    ),
    Correction(
        files="mixture-causes-posterior",
        questions="predict risk",
        columns=("estimate", "se", "lower", "upper"),
        reason="An incidence was also cut at the other times that were asked for, which shows in its seventh digit.",
        checked_by="results/test_prediction_rules.py::test_an_answer_does_not_depend_on_the_other_times_or_rows",
        saved_results_too=True,
    ),
]
