"""scikit-learn estimators, on its `alpha` scale. Needs `jaxhomotopy[sklearn]`."""

from ._extras import requires

with requires("sklearn", "`jaxhomotopy.sklearn`"):
    from ._applications.estimators.cross_validation import HomotopyLassoCV
    from ._applications.estimators.lasso import HomotopyLasso
    from ._applications.estimators.quantile import HomotopyQuantileRegressor

__all__ = ["HomotopyLasso", "HomotopyLassoCV", "HomotopyQuantileRegressor"]
