"""Posteriors: of any likelihood that `fit` maximises, and of the hierarchical models."""
