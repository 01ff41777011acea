"""Hidden states by number, on the host. Unit l is bit l of a state's number."""

import numpy as np

from nelc_jax.models.conditionals import states_from_codes


def numbered_states(hidden: int, numbers: np.ndarray | None = None) -> np.ndarray:
    """The states with these numbers, by default all 2^L."""
    numbers = np.arange(2**hidden) if numbers is None else numbers
    return states_from_codes(numbers, hidden).astype(np.uint8)


def state_numbers(states: np.ndarray) -> np.ndarray:
    """The inverse of `numbered_states`, for up to 62 units."""
    return states @ (1 << np.arange(states.shape[-1]))
