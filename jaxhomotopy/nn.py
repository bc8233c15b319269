"""The public `nn` module."""
