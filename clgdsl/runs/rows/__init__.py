"""Prepares a table's rows for the engine: series, time and computed columns."""
