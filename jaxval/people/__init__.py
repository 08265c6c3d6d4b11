"""Estimating each population, and reporting on it. The populations themselves are in `models.people`."""
