"""Prints code as C: `operations` has the single steps, and `printer` the functions around them."""
