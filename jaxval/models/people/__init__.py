"""How people differ, as pure functions: each population, and the integrals over it."""
