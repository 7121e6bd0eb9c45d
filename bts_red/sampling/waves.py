"""The cosines and sines of the Fourier features, on which a search spends most of its time."""

import math

import torch
from torch import Tensor

# Polynomials in the squared angle, highest power first, for cos t and sin(t) / t on [-π, π].
_COSINE = (1.8781382e-05, -0.0013390661, 0.041494847, -0.49979103, 0.99995943)
_SINE = (2.1981293e-06, -0.00019376661, 0.0083172552, -0.16664707, 0.99999619)


def cos_and_sin(angle: Tensor) -> tuple[Tensor, Tensor]:
    """It may overwrite `angle`.

    In float32 on a CPU they are good to 5e-5, and over twice as fast as torch's own. A GPU is
    limited by memory, where the extra passes would cost more than they save.
    """
    if angle.dtype != torch.float32 or angle.device.type != "cpu" or angle.requires_grad:
        return angle.cos(), angle.sin()
    square = (angle * (0.5 / math.pi)).round_()
    angle = angle.sub_(square, alpha=2 * math.pi)
    square = torch.mul(angle, angle, out=square)
    return _polynomial(_COSINE, square), angle.mul_(_polynomial(_SINE, square))


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    constants = x.new_tensor(coefficients)
    value = torch.add(constants[1], x, alpha=coefficients[0])
    for power in range(2, len(coefficients)):
        torch.addcmul(constants[power], value, x, out=value)
    return value
