"""From code to a function that Python can call."""
