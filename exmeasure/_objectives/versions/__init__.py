"""Errors that are not normal, which are undone by a signed mean over versions of each row."""
