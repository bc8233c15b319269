"""The ways of holding a design matrix, behind one interface."""
