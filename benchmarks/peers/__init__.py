"""Other libraries and loops by hand, each set up as its users would."""
