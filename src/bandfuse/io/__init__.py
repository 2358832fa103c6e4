"""A reader per format, the writers, and band metadata."""
