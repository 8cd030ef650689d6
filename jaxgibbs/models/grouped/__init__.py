"""Known groups of rows, each with a model of its own: the option `by`."""
