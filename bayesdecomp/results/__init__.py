"""Labelled results: summaries, plots and files."""
