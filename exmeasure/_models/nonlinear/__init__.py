"""Least squares with a nonlinear mean."""
