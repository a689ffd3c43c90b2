"""Summaries, predictions, tests, comparison and saving. Import the classes from `bayesclust`."""
