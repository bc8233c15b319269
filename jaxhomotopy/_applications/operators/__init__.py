"""Fast transforms as Lineax operators."""
