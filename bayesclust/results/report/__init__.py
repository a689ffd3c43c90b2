"""The tables and forest plots that a paper prints."""
