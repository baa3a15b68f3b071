"""Labels, tests, the summary, prediction, sensitivity and plots."""
