"""What is built on the solvers: learning, streaming and estimators."""
