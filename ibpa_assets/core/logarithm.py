"""A logarithm in plain arithmetic, so that a kernel's loop can take several numbers at once."""

from __future__ import annotations

import math

import numpy as np

from ibpa_assets.core.compiled import inlined

_ROOT_OF_A_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_FRACTION_BITS, _LOG_2 = 52, math.log(2)


@inlined
def logarithm(number: float) -> float:
    """The natural logarithm, to 1e-14, from 1e-307 up. Below that it is still finite.

    With number = m 2^e, m from sqrt(1/2) to sqrt(2), and s = (m - 1) / (m + 1), it is

        e log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...).
    """
    bits = np.float64(number).view(np.int64)
    exponent = (bits - _ROOT_OF_A_HALF) >> _FRACTION_BITS
    fraction = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    s = (fraction - 1) / (fraction + 1)
    z = s * s
    tail = 1 / 9 + z * (1 / 11 + z * (1 / 13 + z * (1 / 15 + z / 17)))
    return np.int32(exponent) * _LOG_2 + 2 * s * (
        1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * tail)))
    )
