"""Formatted cells that every model now writes differently."""

from released.corrections.correction import Correction

CORRECTIONS = [
    Correction(
        files="*",
        questions="table",
        columns=("p",),
        reason="A p-value of 0.1 or more had two decimals, in a column whose others had three.",
        checked_by="results/test_tables.py::test_a_column_of_numbers_has_even_decimals",
        saved_results_too=True,
    ),
]
