"""Walsh-average regression."""
