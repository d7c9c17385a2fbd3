"""Sizes past which a job is refused before anything is allocated. docs/limits.md lists them."""

SOURCE_CHARACTERS = 1_000_000
NESTING = 100
ARRAY_ELEMENTS = 1_000_000
OPERATIONS = 1_000_000
STATES = 500
MEASUREMENTS = 500
INPUTS = 2_000
PARAMETERS = 50_000
REPORTS = 500
TABLE_ARGUMENTS = 6
ITERATIONS = 20
QUANTILES = 99
HORIZON = 1_000_000
# --accuracy raises the particles no further.
ACCURACY_PARTICLES = 200_000
# Numbers held by one generation of particles: their states, and their covariances unless shared.
PARTICLE_NUMBERS = 200_000_000
# Numbers that laplace holds for the rows that it takes at once. A search needs room for three times as many.
PATH_NUMBERS = 50_000_000
# Numbers in a table that is made whole in memory from a size the user names.
TABLE_NUMBERS = 500_000_000
# Of the integrator, between two rows, besides those that --step asks for.
STEPS = 50_000
# Of one categorical state, and of the joint values that a filter tries in full.
MODES = 100
REPETITIONS = 10_000
