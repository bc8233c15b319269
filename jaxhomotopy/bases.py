"""The public `bases` module."""
