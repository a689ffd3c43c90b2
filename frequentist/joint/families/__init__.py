"""The distributions that a marker may follow. Each is one class, which is registered when it is imported."""

from frequentist.joint.families.base import (
    FAMILIES,
    LARGEST_LOG_RATE,
    NUMPY,
    Ancillary,
    Derivatives,
    Family,
)
from frequentist.joint.families.canonical import CanonicalFamily, CountFamily, DispersionFamily, Moments
from frequentist.joint.families.negative_binomial import NegativeBinomial
from frequentist.joint.families.ordinal import Ordinal
from frequentist.joint.families.student import Student

__all__ = [
    "FAMILIES",
    "LARGEST_LOG_RATE",
    "NUMPY",
    "Ancillary",
    "CanonicalFamily",
    "CountFamily",
    "Derivatives",
    "DispersionFamily",
    "Family",
    "Moments",
    "NegativeBinomial",
    "Ordinal",
    "Student",
]
