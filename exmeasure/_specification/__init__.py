"""A family of models joined to its data: all that is needed to fit it, and again."""
