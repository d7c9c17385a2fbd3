"""Forecasts from every origin of a record, and their scores."""
