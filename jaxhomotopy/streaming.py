"""The public `streaming` module."""
