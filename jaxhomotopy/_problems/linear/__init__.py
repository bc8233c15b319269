"""The Dantzig selector, ℓ1 decoding, robust decoding and the quantile lasso."""
