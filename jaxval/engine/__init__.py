"""Optimisers, covariance and resampling for any log-likelihood. Knows nothing about health."""
