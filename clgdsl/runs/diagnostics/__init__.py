"""Watches a run, judges it, and explains a failure."""
