"""Results as plain NumPy and pandas: their fields, their text and their files. Never imports JAX."""
