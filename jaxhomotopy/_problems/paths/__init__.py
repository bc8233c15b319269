"""Regularisation paths, and the problems that are points on them."""
