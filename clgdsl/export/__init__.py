"""Writes a filter as C. The step is the one that `infer` runs, and only what surrounds it is particular to C."""
