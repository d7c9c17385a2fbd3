"""Turns a JAX function into machine code, with the particles as SIMD lanes. It knows no model and no filter.

1. `scalarize` reads the function's jaxpr into a `graph` of scalar operations and loops over arrays.
2. `schedule` orders the graph, joins its loops over lanes and gives each buffer its place. The result is `code`.
3. `machine` prints that as LLVM IR, compiles it, keeps it on disk and calls it. `c` prints it as C instead.

`function.py` joins the three, and `driver.py` runs a step over rows.
"""
