"""The generalised lasso, whose penalty is on `Dx`."""
