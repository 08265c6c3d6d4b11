"""Normal losses: the search for their estimate, and what is reported of it."""
