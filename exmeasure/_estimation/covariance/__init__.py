"""The uncertainty of a path, from the rows' influences or from resamples."""
