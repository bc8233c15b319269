"""The primal-dual pivoting of the Dantzig selector, ℓ1 decoding and the quantile lasso."""
