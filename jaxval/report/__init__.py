"""Pages, plots and exports. They know results by their fields, and never import JAX."""
