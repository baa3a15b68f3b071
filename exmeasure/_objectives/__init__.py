"""What models share: estimating equations, summed over blocks of rows."""
