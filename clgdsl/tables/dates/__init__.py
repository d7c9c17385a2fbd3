"""Reads the time column, and continues it for a forecast."""
