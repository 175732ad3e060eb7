"""The rising concave hull, which turns scattered menus into a revenue curve."""

from __future__ import annotations

import numpy as np

from ibpa_assets.compiled import lean_kernel


@lean_kernel
def hull_of_sorted(x: np.ndarray, y: np.ndarray, vertices: np.ndarray) -> int:
    """Fill `vertices` with the hull that starts at point 0, and return how many there are."""
    vertices[0], size = 0, 1
    for i in range(1, len(x)):
        if y[i] <= y[vertices[size - 1]] * (1 + 1e-9):
            continue
        while size > 1:
            a, b = vertices[size - 2], vertices[size - 1]
            if (y[b] - y[a]) * (x[i] - x[a]) > (y[i] - y[a]) * (x[b] - x[a]) * (1 + 1e-6):
                break
            size -= 1
        if x[i] > x[vertices[size - 1]]:
            vertices[size] = i
            size += 1
    return size


def concave_hull(q: np.ndarray, revenue: np.ndarray) -> np.ndarray:
    """Indices of the points on the rising concave hull from the origin, in order of `q`."""
    order = np.lexsort((-revenue, q))
    vertices = np.empty(len(q) + 1, np.int64)
    size = hull_of_sorted(np.append(0.0, q[order]), np.append(0.0, revenue[order]), vertices)
    return order[vertices[1:size] - 1]
