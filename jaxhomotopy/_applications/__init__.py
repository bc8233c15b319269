"""What is built on the solvers: learning, streaming, estimators and operators."""
