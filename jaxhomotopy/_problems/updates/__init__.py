"""Updates: solutions that follow new signals, rows and weights."""
