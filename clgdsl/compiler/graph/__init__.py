"""One graph of scalar operations: its nodes, their values and their derivatives."""
