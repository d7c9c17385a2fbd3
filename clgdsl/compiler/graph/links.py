"""What follows from what, in a square matrix of direct links."""

import numpy as np


def reached(links: np.ndarray) -> np.ndarray:
    """True at (i, j) if some chain of links, or none, leads from i to j."""
    reach = (links | np.eye(len(links), dtype=bool)).astype(float)
    for _ in range(len(links).bit_length()):
        reach = np.sign(reach @ reach)
    return reach > 0


def connected(links: np.ndarray) -> np.ndarray:
    """True for each pair that some chain of links joins, whichever way they point."""
    return reached(links | links.T)
