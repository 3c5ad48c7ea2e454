"""Slow, plain versions of the model, in double precision, that share no code with the product."""

import numpy as np
from scipy import linalg, sparse


def disc(width):
    across = np.arange(width) - (width - 1) / 2
    return np.hypot(across, across[:, None]) <= width / 2


def radon_matrix(width, angle, center, columns):
    """(column, pixel in the disc): each pixel casts a band-limited point at its own position."""
    i, j = np.nonzero(disc(width))
    x, y = j - (width - 1) / 2, (width - 1) / 2 - i
    distance = np.array(columns)[:, None] - (center + x * np.cos(angle) + y * np.sin(angle))
    return np.sinc(distance) / np.sinc(distance / len(columns))


def gradient_matrix(rows, frames, width, time_scale):
    """(4, voxel, voxel) forward differences between voxels of the disc."""
    inside = np.broadcast_to(disc(width), (rows, frames, width, width))
    number = {tuple(voxel): k for k, voxel in enumerate(np.argwhere(inside))}
    gradient = np.zeros((4, len(number), len(number)))
    for voxel, k in number.items():
        for axis, scale in enumerate((1, time_scale, 1, 1)):
            neighbour = tuple(voxel + np.eye(4, dtype=int)[axis])
            if neighbour in number:
                gradient[axis, k, [k, number[neighbour]]] = -scale, scale
    return gradient


def with_change_term(gradient, rows, frames, width, ratio):
    """(4, 2 · voxel, voxel): `gradient`, and then `ratio` times ∇ₛD, as more vectors to sum."""
    plain = gradient_matrix(rows, frames, width, time_scale=1)
    of_change = ratio * plain @ plain[1]
    of_change[1] = 0
    return np.concatenate([gradient, of_change], axis=1)


def objective(matrix, data, gradient, weight, voxels):
    variation = np.linalg.norm(gradient @ voxels, axis=0).sum()
    return np.sum((matrix @ voxels - data) ** 2) / 2 + weight * variation


def minimise_by_admm(matrix, data, gradient, weight, penalty=5.0, iterations=1500):
    flat = sparse.csr_array(gradient.reshape(-1, gradient.shape[2]))
    inverse = linalg.inv(matrix.T @ matrix + penalty * (flat.T @ flat).toarray())
    back_projected = matrix.T @ data
    split, multiplier = np.zeros((2, *gradient.shape[:2]))
    for _ in range(iterations):
        voxels = inverse @ (back_projected + penalty * (flat.T @ (split - multiplier).ravel()))
        target = (flat @ voxels).reshape(split.shape) + multiplier
        length = np.maximum(np.linalg.norm(target, axis=0), 1e-30)
        split = target * np.maximum(0, 1 - weight / penalty / length)
        multiplier = target - split
    return voxels


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def psnr(foam, result, radius=0.49):
    """Of a result's frames against the truth at their times, within `radius` widths of the axis."""
    across = np.arange(foam.columns) - (foam.columns - 1) / 2
    inside = np.hypot(across, across[:, None]) < radius * foam.columns
    truth = np.array([[foam.truth(t, round(row)) for row in result.row] for t in result.half_turn])
    return 10 * np.log10(foam.attenuation**2 / np.mean((result.volume - truth)[..., inside] ** 2))
