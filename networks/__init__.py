"""Built-in feeders."""
