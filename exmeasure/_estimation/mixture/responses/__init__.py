"""How a response follows the true covariates, and the integral over them."""
