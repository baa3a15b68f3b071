"""Ordered logit and probit regression."""
