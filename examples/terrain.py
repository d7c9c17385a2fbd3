"""Flies over made-up hills, and finds the position from the height of the ground below."""

from pathlib import Path

import jax
import numpy as np
from jax.scipy.ndimage import map_coordinates
from scipy.ndimage import gaussian_filter

import clgdsl

CELL = 25.0
HILLS = 800 * gaussian_filter(np.random.default_rng(0).normal(size=(400, 400)), 8, mode="wrap")


def height(position: jax.Array) -> jax.Array:
    """Any JAX function will do. This one interpolates a grid, as for a real elevation model."""
    return map_coordinates(HILLS, list(position / CELL + 200), order=1, mode="nearest")


model = clgdsl.load(Path(__file__).with_name("terrain.clg"), functions={"height": height})
turn = np.linspace(0, 3, 200)
flight = model.simulate(inputs={"velocity": 30 * np.column_stack([np.cos(turn), np.sin(turn)])}, seed=1)

result = model.infer(flight, particles=5000)
result.plot("terrain.png")
print(result)
print("final error in position, m:", (result.mean - flight[model.states].to_numpy())[-1, :2].round(1))
