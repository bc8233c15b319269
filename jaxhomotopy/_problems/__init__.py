"""The problems that users pose, each a thin layer over the engine."""
