"""The engine: the solvers, their certificates and their implicit derivatives."""
