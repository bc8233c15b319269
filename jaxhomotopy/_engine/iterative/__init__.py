"""The iterative solver: for groups, complex data and supports too large to factor."""
