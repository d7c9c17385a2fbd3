"""Random numbers, weights and resampling."""
