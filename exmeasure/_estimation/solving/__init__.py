"""Finding the solutions of an objective along its path."""
