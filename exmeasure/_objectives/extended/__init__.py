"""Index losses with something more: further parameters, or a penalty."""
