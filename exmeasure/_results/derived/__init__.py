"""What statsmodels users ask of a fit after its summary."""
