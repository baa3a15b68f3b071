"""Objectives that integrate over the noisy variables themselves, by quadrature."""
