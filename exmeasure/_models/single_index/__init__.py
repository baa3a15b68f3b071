"""The varying-coefficient single-index model."""
