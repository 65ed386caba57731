"""How finely a simulator's numbers can be told apart.

Rounding, and a solver that starts from its last answer, change the last digits of a step. Such a change is
neither randomness nor evidence about the model.
"""

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.tolerances import ROUNDING
from ramcp_gym.simulators.states import Rows

JITTERS = 30  # a difference between models counts if it is this many times what repeating a step changes


def rounding_of(numbers: Rows) -> Floats:
    """Return the error that rounding may have left in each of the numbers.

    Whole numbers are exact. Others that fit in single precision were most likely kept in it, as
    Gymnasium's observations are.
    """
    sizes = np.abs(numbers).astype(float)
    is_whole = sizes % 1 == 0
    single = np.where(is_whole, 0, sizes).astype(np.float32)
    errors = np.where(single == sizes, 2 * np.spacing(single), ROUNDING * sizes)
    return np.where(is_whole, 0.0, errors)
