"""Errors that a gold standard reveals, and the rates at which categories are mistaken."""
