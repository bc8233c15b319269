"""What JAX and XLA need that has nothing to do with ℓ1: each workaround and its reason."""
