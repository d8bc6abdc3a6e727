"""Likelihoods, priors, estimates and samplers."""
