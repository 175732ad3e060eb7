"""The rising concave hull, which turns scattered menus into a revenue curve.

A publisher can randomise between two menus, so it can earn any point on the line between them. That
is why the paper's revenue curve is concave and never falls.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel

# Relative margins by which a point must rise, and a vertex must bend, to count as more than
# rounding.
_LEAST_RISE, _LEAST_BEND = 1e-9, 1e-6


@inlined
def hull_of_sorted(x: np.ndarray, y: np.ndarray, vertices: np.ndarray) -> int:
    """Fill `vertices` with the hull that starts at point 0, and return how many there are.

    This is the monotone chain algorithm, so `x` must not fall.
    """
    vertices[0], size = 0, 1
    for i in range(1, len(x)):
        if y[i] <= y[vertices[size - 1]] * (1 + _LEAST_RISE):
            continue
        while size > 1:
            before, last = vertices[size - 2], vertices[size - 1]
            # The slopes from `before` to `last` and to the new point, cross-multiplied.
            to_last = (y[last] - y[before]) * (x[i] - x[before])
            to_new = (y[i] - y[before]) * (x[last] - x[before])
            if to_last > to_new * (1 + _LEAST_BEND):
                break
            size -= 1
        if x[i] > x[vertices[size - 1]]:
            vertices[size] = i
            size += 1
    return size


@lean_kernel
def _hull_kernel(x: np.ndarray, y: np.ndarray, vertices: np.ndarray) -> int:
    return hull_of_sorted(x, y, vertices)


def concave_hull(q: np.ndarray, revenue: np.ndarray) -> np.ndarray:
    """Indices of the points on the rising concave hull from the origin, in order of `q`."""
    order = np.lexsort((-revenue, q))
    vertices = np.empty(len(q) + 1, np.int64)
    size = _hull_kernel(np.append(0.0, q[order]), np.append(0.0, revenue[order]), vertices)
    return order[vertices[1:size] - 1]
