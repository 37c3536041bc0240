"""Minimise the model g.s + s.Hs / 2 over steps s within a radius and a box, for a batch of models.

Each H is positive semidefinite. The step is exact on the variables that no bound holds (More and Sorensen 1983).

Every array has the batch axis first. For b models of n variables, `gradient` and `step` have the shape (b, n),
`hessian` (b, n, n), and `radius` (b,). The box is `lowest` <= s <= `highest`, each (b, n), and holds s = 0.
"""

import numpy as np

_NEWTON_STEPS = 30  # The most iterations for the shift in `ball_step`. A few are usually enough.
_RADIUS_TOLERANCE = 1e-3  # The share by which a step may exceed the radius.
_INSIDE = 0.95  # The share of the way to a bound that an interior step may go.
# How often `box_step` holds at their bounds the variables that would cross them, and solves for the others again. Each
# round may improve the step, and costs an eigendecomposition.
_ROUNDS = 6
_LEAST_FREE_RADIUS = 1e-6  # The share of the radius that the free variables keep, if the held ones have used it all.


def matvec(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply each vector by its matrix."""
    return (matrix @ vector[..., None])[..., 0]


def decrease(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return how much each model falls along its step: -(g.s + s.Hs / 2)."""
    return -np.sum(step * (gradient + matvec(hessian, step) / 2), axis=1)


def ball_step(gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return s = -(H + shift I)^-1 g, for the least shift >= 0 that makes it no longer than the radius.

    In the eigenvectors of H, with the eigenvalues c, the entries of s are -g / (c + shift). The shift solves
    1 / |s| = 1 / radius. The left side is concave in the shift and nearly linear, so Newton's method approaches the
    root from below in a few steps:

        shift += (|s| / radius - 1) |s|^2 / sum(s^2 / (c + shift))
    """
    # Dividing a model by its size changes no step, and lets eps stand for its rounding.
    size = np.maximum(np.max(np.abs(hessian), axis=(1, 2)), np.max(np.abs(gradient), axis=1) / radius)
    size = np.where(size > 0, size, 1)[:, None]
    curvatures, eigenvectors = np.linalg.eigh(hessian / size[..., None])
    curvatures = np.maximum(curvatures, np.finfo(float).eps)  # Any that is smaller is rounding.
    slopes = matvec(eigenvectors.mT, gradient / size)

    shift = np.zeros_like(size)
    for _ in range(_NEWTON_STEPS):
        minus_step = slopes / (curvatures + shift)
        length = np.linalg.norm(minus_step, axis=1)
        is_long = length > radius * (1 + _RADIUS_TOLERANCE)
        if not is_long.any():
            break
        rate = np.sum(minus_step**2 / (curvatures + shift), axis=1)[is_long]
        shift[is_long, 0] += (length / radius - 1)[is_long] * length[is_long] ** 2 / rate
    return -matvec(eigenvectors, minus_step)


def _cauchy_step(gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return the best step along the unit vector d = -g / |g|. Its length is min(|g| / d.Hd, radius)."""
    largest = np.max(np.abs(gradient), axis=1, keepdims=True)
    direction = -gradient / np.where(largest > 0, largest, 1)  # Scaled first, so that the norm cannot overflow.
    direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1)
    slope = -np.sum(gradient * direction, axis=1)
    curvature = np.sum(direction * matvec(hessian, direction), axis=1)
    is_inside = slope < radius * curvature
    length = np.where(is_inside, slope / np.where(is_inside, curvature, 1), radius)
    return direction * length[:, None]


def _shortened(step: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Cut a step off at the first bound that it meets. The entry that meets the bound equals it exactly."""
    clipped = np.clip(step, lowest, highest)
    shares = np.divide(clipped, step, out=np.ones_like(step), where=clipped != step)
    share = np.min(shares, axis=1, keepdims=True)
    return np.where(shares == share, clipped, share * step)


def box_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """Return a step within both the radius and the box, by an active-set method.

    Each round solves for the free variables with `ball_step`, and then holds at their bounds any that crossed them.
    The result is the best feasible step that was met, and is never worse than Cauchy's, cut off at the box.
    """
    is_pushed_out = ((lowest == 0) & (gradient > 0)) | ((highest == 0) & (gradient < 0))
    is_held = is_pushed_out | (lowest == highest)
    best = _shortened(_cauchy_step(np.where(is_held, 0, gradient), hessian, radius), lowest, highest)
    held_step = np.zeros_like(gradient)
    rows = np.arange(len(gradient))  # The models that are still to be solved.
    for _ in range(_ROUNDS):
        g = gradient[rows]
        h = hessian[rows]
        step = _step_of_free_variables(g, h, radius[rows], held_step[rows], is_free=~is_held[rows])
        clipped = np.clip(step, lowest[rows], highest[rows])
        for candidate in (clipped, _shortened(step, lowest[rows], highest[rows])):
            is_better = decrease(g, h, candidate) > decrease(g, h, best[rows])
            best[rows[is_better]] = candidate[is_better]
        crosses = clipped != step
        is_held[rows] |= crosses
        held_step[rows] = np.where(crosses, clipped, held_step[rows])
        rows = rows[crosses.any(axis=1)]
        if not len(rows):
            break
    return best


def _step_of_free_variables(
    gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray, held_step: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Complete a step whose held entries are given, by minimising over the free ones in what is left of the radius."""
    left_squared = radius**2 - np.sum(held_step**2, axis=1)
    free_radius = np.sqrt(np.maximum(left_squared, (_LEAST_FREE_RADIUS * radius) ** 2))
    free_gradient = is_free * (gradient + matvec(hessian, held_step))
    free_hessian = hessian * is_free[:, None] * is_free[..., None]
    return np.where(is_free, ball_step(free_gradient, free_hessian, free_radius), held_step)


def interior_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step that slows each variable as it nears a bound, and the step's length as the radius measures it.

    This is Coleman and Li's scaling (1996). Let d be each variable's distance to the bound that lies downhill, and
    D = diag(sqrt(d)). The step is D u, where u minimises the model with the gradient D g and the matrix
    D H D + diag(|g|); and its length is |u|. A variable with no bound downhill has d = 1, and no term |g|.
    """
    distance = np.where(gradient > 0, -lowest, highest)
    is_bounded = np.isfinite(distance)
    scales = np.sqrt(np.where(is_bounded, np.maximum(distance, np.finfo(float).eps), 1))
    barrier = (np.abs(gradient) * is_bounded)[..., None] * np.eye(gradient.shape[1])
    scaled_hessian = scales[..., None] * hessian * scales[:, None] + barrier
    step = box_step(scales * gradient, scaled_hessian, radius, _INSIDE * lowest / scales, _INSIDE * highest / scales)
    return scales * step, np.linalg.norm(step, axis=1)


def bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return H + y y^T / s.y - (Hs)(Hs)^T / s.Hs, for the `change` y in the gradient along a step s.

    A matrix stays as it is unless s.y > 0, which keeps it positive semidefinite.
    """
    modelled_change = matvec(hessian, step)
    actual = np.sum(step * change, axis=1)
    expected = np.sum(step * modelled_change, axis=1)

    def outer(vector: np.ndarray, divisor: np.ndarray) -> np.ndarray:
        """Return v v^T / divisor; or zero, unless both the divisor and s.y are positive."""
        scaled = vector / np.sqrt(np.where((actual > 0) & (divisor > 0), divisor, np.inf))[:, None]
        return scaled[:, None] * scaled[..., None]

    return hessian + outer(change, actual) - outer(modelled_change, expected)
