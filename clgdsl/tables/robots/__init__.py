"""Reads the logs of robots, in which each topic is a table."""
