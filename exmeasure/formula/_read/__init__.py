"""The second step: the formula's expressions, evaluated on the user's frame."""
