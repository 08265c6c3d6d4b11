"""The programs that jaxval is timed against. None uses its models or its engine."""
