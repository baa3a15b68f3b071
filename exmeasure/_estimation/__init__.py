"""The routes to an estimate, and adding influences up into a covariance."""
