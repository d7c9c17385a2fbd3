"""Puts the rows of several tables, or of one whose rows come late, in order of time."""
