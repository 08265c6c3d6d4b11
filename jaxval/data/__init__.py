"""Reading, validating and screening tables of answers. Knows pandas, never JAX."""
