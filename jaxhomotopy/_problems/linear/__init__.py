"""The Dantzig selector, ℓ1 decoding and robust decoding."""
