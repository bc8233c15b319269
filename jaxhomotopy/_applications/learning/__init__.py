"""Tuning and training through the solver."""
