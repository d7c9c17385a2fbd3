"""Measurements of speed and accuracy. Each study rewrites its own tables in the manual."""
