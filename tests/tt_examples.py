"""The shapes and cumulant functions of the tensor-train paper's examples, for the tests of that method."""

import jax.numpy as jnp
import numpy as np

from jaxemu.domains import Nurbs

LINEAR, QUADRATIC = [0, 0, 1, 1], [0, 0, 0, 1, 1, 1]
ARC, ARC_WEIGHTS = np.array([[1.0, 0], [1, 1], [0, 1]]), np.array([1, 0.5**0.5, 1])
CORNERS = np.array([[[-0.5, -0.5, 0], [0.5, -0.5, 1]], [[-0.5, 0.5, 1], [0.5, 0.5, 0]]])

# From dense Gauss-Legendre Nystrom matrices of exp(-|a - b|^2).
SADDLE_EIGENVALUES = {
    "parametric": [0.7185710054, 0.1051068001, 0.1051068001, 0.0425668529, 0.0089622118, 0.0071407971],
    "physical": [0.8946351967, 0.1424969028, 0.1424969028, 0.0615716873, 0.0121974324, 0.0096037376],
}
SHELL_EIGENVALUES = {
    "parametric": [0.5994372502, 0.1898253033, 0.1124944779, 0.0371269308, 0.0220127447, 0.0182133349],
    "physical": [0.2328132371, 0.0560710383, 0.0560710383, 0.010469676, 0.0090169292, 0.0090169292],
}


def saddle():
    return Nurbs([LINEAR, LINEAR], CORNERS)


def shell():
    points = [[[[r * a[0] * b[0], r * a[1] * b[0], r * b[1]] for b in ARC] for a in ARC] for r in (1, 1.2)]
    return Nurbs([LINEAR, QUADRATIC, QUADRATIC], points, [np.outer(ARC_WEIGHTS, ARC_WEIGHTS)] * 2)


def gaussian_cumulant(a, b, c):
    return jnp.exp(-((a - b) ** 2 + (a - c) ** 2 + (b - c) ** 2).sum())
