"""The primal-dual pivoting that the Dantzig selector and ℓ1 decoding share."""
