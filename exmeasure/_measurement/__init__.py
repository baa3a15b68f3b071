"""What is known about the error: one module for each kind of knowledge."""
