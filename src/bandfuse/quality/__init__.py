"""Metrics and assessment protocols."""
