"""Recovery of endless signals over a sliding window."""
