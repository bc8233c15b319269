"""The exact loop: its factor, its ratio test and its pivots."""
