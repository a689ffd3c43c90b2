"""Reading the joint results of versions 1.0.0 and 1.1.0, which stored the paper's model in a different layout."""

from dataclasses import replace

from bayesclust.joint.data.encoding import CHI_SQUARE_SDS, EVERY_JUMP, MARKERS, PRODUCT_RULES
from bayesclust.joint.fit.paper import PAPER_THETA
from bayesclust.results.files.record import Record

# The choices that such a file keeps at its top level, and that now belong to its one marker.
_OF_THE_MARKER = ("longitudinal", "random", "level", "unit", "fixed transform", "random scale")


def migrated(record: Record, marker_name: str) -> Record:
    """Return a file's record as this version would have written it. `marker_name` is that of the first marker."""
    if MARKERS in record.choices:
        return record

    choices = {name: choice for name, choice in record.choices.items() if name not in _OF_THE_MARKER}
    of_marker = {name: choice for name, choice in record.choices.items() if name in _OF_THE_MARKER}
    choices |= {MARKERS: {marker_name: of_marker}, CHI_SQUARE_SDS: True, PRODUCT_RULES: True, EVERY_JUMP: True}
    state = record.state
    parameters = {PAPER_THETA if name == "theta" else name: values for name, values in state.parameters.items()}
    return replace(record, choices=choices, state=replace(state, parameters=parameters))
