"""The tooth of examples/ct_scan.py at half its resolution, with a stored matrix."""

import ct_scan
import numpy as np

import fastreg as fr

SIZE = 200  # pixels along each side, and detector bins


def parallel_rays(angles, offsets, size):
    """The lines x cos(angle) + y sin(angle) = offset, as the arguments of `ray_matrix`."""
    theta = np.repeat(angles, len(offsets))
    normal = np.column_stack([np.cos(theta), np.sin(theta)])
    foot, along = normal * np.tile(offsets, len(angles))[:, None], size * normal[:, ::-1] * [-1, 1]
    return foot - along, foot + along, [np.arange(size + 1) - size / 2] * 2


def load(path):
    """A, b, and the number of the angle that each ray belongs to."""
    sinogram, angles = ct_scan.load(path)
    b = sinogram[:, 96 : 96 + 2 * SIZE].astype(float).reshape(-1, 2).mean(axis=1)
    offsets = (96.5 + 2 * np.arange(SIZE) - ct_scan.AXIS) / 2
    A = fr.operators.ray_matrix(*parallel_rays(angles, offsets, SIZE))
    return A, b, np.arange(len(b)) // SIZE
