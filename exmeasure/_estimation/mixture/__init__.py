"""Likelihoods in which the true covariates are a mixture of normals, which is integrated out."""
