"""What `scripts/docs` does: build the manual as a site, and refresh the output and pictures that it shows."""
