"""The first step: the formula's text, with no data in sight."""
