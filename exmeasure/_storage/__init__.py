"""The saved format: its file, its schema and its migrations."""
