"""Trend filtering: a guess at the knots, and an exact stage that changes many at once."""
