"""Misclassified columns and gold standards, bound to the data and to any separate study."""
