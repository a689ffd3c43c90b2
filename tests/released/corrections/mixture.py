"""Corrected answers of the mixture model."""

from released.corrections.correction import Correction

CORRECTIONS: list[Correction] = [
    Correction(
        files="mixture-common-posterior",
        questions="pointwise log-likelihood",
        columns=("(warnings)",),
        reason="The file does not record the order of its rows, and they were labelled by position without a word.",
        checked_by="test_units.py::test_a_file_that_does_not_record_the_order_of_its_rows_says_so",
        saved_results_too=True,
    ),
]
