"""Linear programs and decoding."""
