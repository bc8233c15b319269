"""The public `criteria` module."""
