"""What the tests of plots share."""

import io


def drawn(figure):
    """Render a figure, and return its text."""
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    assert any(axes.get_xlabel() for axes in figure.axes) and all(axes.has_data() for axes in figure.axes)
    return " ".join(text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text")))
