"""The estimators of `jaxhomotopy.sklearn`."""
