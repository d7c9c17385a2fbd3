"""What runs beside a filter, row by row, to tell whether it can be trusted."""
