"""The third step: from those values to a model's tables."""
