"""Stable special functions, quadrature and small linear algebra, on arrays."""
