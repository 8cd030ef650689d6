"""From a matrix to what a sweep needs: patterns, collapsed rows and tiles. NumPy, done once."""
