"""Minimise the model g.s + s.Hs / 2 within a radius and a box, for a batch of models whose H is not negative.

The step is exact on the variables that no bound holds (More and Sorensen 1983). Every array has the batch axis first.
"""

import numpy as np

_NEWTON_STEPS = 30
_RADIUS_TOLERANCE = 1e-3
_INSIDE = 0.95  # How much of the way to a bound an interior step may go.
_ROUNDS = 6  # Of holding at their bounds the variables that would cross them, and solving for the others again.


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply each vector by its matrix."""
    return (matrix @ vector[..., None])[..., 0]


def decrease(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return how much the model falls by along a step."""
    return -np.sum(step * (gradient + times(hessian, step) / 2), axis=1)


def ball_step(gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return s = -(H + shift I)^-1 g, for the least shift that makes it no longer than the radius.

    1 / |s| is concave in the shift and nearly linear, so Newton's method approaches it from below in a few steps.
    """
    size = np.maximum(np.max(np.abs(hessian), axis=(1, 2)), np.max(np.abs(gradient), axis=1) / radius)
    size = np.where(size > 0, size, 1)[:, None]
    curvatures, axes = np.linalg.eigh(hessian / size[..., None])
    curvatures = np.maximum(curvatures, np.finfo(float).eps)  # Any that is smaller is rounding.
    slopes = times(axes.mT, gradient / size)
    shift = np.zeros_like(size)
    for _ in range(_NEWTON_STEPS):
        parts = slopes / (curvatures + shift)
        length = np.linalg.norm(parts, axis=1)
        if not (is_long := length > radius * (1 + _RADIUS_TOLERANCE)).any():
            break
        rate = np.sum(parts**2 / (curvatures + shift), axis=1)[is_long]
        shift[is_long, 0] += (length / radius - 1)[is_long] * length[is_long] ** 2 / rate
    return -times(axes, parts)


def _descent_step(gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return the best step along the gradient: Cauchy's."""
    largest = np.max(np.abs(gradient), axis=1, keepdims=True)
    direction = -gradient / np.where(largest > 0, largest, 1)
    direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1)
    slope = -np.sum(gradient * direction, axis=1)
    curvature = np.sum(direction * times(hessian, direction), axis=1)
    is_inside = slope < radius * curvature
    return direction * np.where(is_inside, slope / np.where(is_inside, curvature, 1), radius)[:, None]


def _shortened(step: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Cut a step off at the first bound that it meets."""
    clipped = np.clip(step, lowest, highest)
    shares = np.divide(clipped, step, out=np.ones_like(step), where=clipped != step)
    share = np.min(shares, axis=1, keepdims=True)
    return np.where(shares == share, clipped, share * step)


def box_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """Return a step whose entries lie between `lowest`, which is not positive, and `highest`, which is not negative."""
    is_held = (lowest == 0) & (gradient > 0) | (highest == 0) & (gradient < 0) | (lowest == highest)
    best = _shortened(_descent_step(np.where(is_held, 0, gradient), hessian, radius), lowest, highest)
    held_step = np.zeros_like(gradient)
    rows = np.arange(len(gradient))  # The models that are still to be solved.
    for _ in range(_ROUNDS):
        g = gradient[rows]
        h = hessian[rows]
        fixed = held_step[rows]
        is_free = ~is_held[rows]
        room = np.sqrt(np.maximum(radius[rows] ** 2 - np.sum(fixed**2, axis=1), (1e-6 * radius[rows]) ** 2))
        free_step = ball_step(is_free * (g + times(h, fixed)), h * is_free[:, None] * is_free[..., None], room)
        step = np.where(is_free, free_step, fixed)
        clipped = np.clip(step, lowest[rows], highest[rows])
        for candidate in (clipped, _shortened(step, lowest[rows], highest[rows])):
            is_better = decrease(g, h, candidate) > decrease(g, h, best[rows])
            best[rows[is_better]] = candidate[is_better]
        crosses = clipped != step
        is_held[rows] |= crosses
        held_step[rows] = np.where(crosses, clipped, fixed)
        if not len(rows := rows[crosses.any(axis=1)]):
            break
    return best


def interior_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step that slows each variable as it nears a bound, and the step's length as the radius measures it.

    This is Coleman and Li's scaling (1996), by the root of the distance to the bound that lies downhill.
    """
    distance = np.where(gradient > 0, -lowest, highest)
    is_bounded = np.isfinite(distance)
    scales = np.sqrt(np.where(is_bounded, np.maximum(distance, np.finfo(float).eps), 1))
    barrier = (np.abs(gradient) * is_bounded)[..., None] * np.eye(gradient.shape[1])
    scaled_hessian = scales[..., None] * hessian * scales[:, None] + barrier
    step = box_step(scales * gradient, scaled_hessian, radius, _INSIDE * lowest / scales, _INSIDE * highest / scales)
    return scales * step, np.linalg.norm(step, axis=1)


def bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Update each matrix for the `change` of the gradient along a step, unless that shows no positive curvature."""
    modelled = times(hessian, step)
    actual = np.sum(step * change, axis=1)
    expected = np.sum(step * modelled, axis=1)

    def outer(vector: np.ndarray, divisor: np.ndarray) -> np.ndarray:
        scaled = vector / np.sqrt(np.where((actual > 0) & (divisor > 0), divisor, np.inf))[:, None]
        return scaled[:, None] * scaled[..., None]

    return hessian + outer(change, actual) - outer(modelled, expected)
