"""One column of numbers in one, two or many groups."""
