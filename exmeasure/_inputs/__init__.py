"""Checks on the values that a user gives, whether they come from arrays or from a formula."""
