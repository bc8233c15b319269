"""Solutions that are updated, not solved again."""
