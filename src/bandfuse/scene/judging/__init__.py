"""Scoring results, comparing methods and gathering what a report shows."""
