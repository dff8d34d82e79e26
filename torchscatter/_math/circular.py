"""Complex rows and Hermitian matrices as real ones of twice the width.

A row ``z`` becomes ``sqrt(2) [Re z, Im z]``, and a matrix ``A + iB`` becomes ``[[A, -B], [B, A]]``.
If centred complex rows have the covariance ``C = mean(z z^H)``, then their real forms, together
with those of ``i z``, have the real form of ``C`` as their covariance. A squared Mahalanobis
distance there is ``2 z^H C^-1 z``, which for circular Gaussian rows is chi-square with ``2 p``
degrees of freedom. So every real estimator serves complex rows too.
"""

import math

import torch
from torch import Tensor

_ROOT_TWO = math.sqrt(2)


def to_real_rows(rows: Tensor) -> Tensor:
    """``(..., p)`` complex rows as ``(..., 2 p)`` real ones."""
    return torch.cat([rows.real, rows.imag], -1).mul_(_ROOT_TWO)


def from_real_rows(rows: Tensor) -> Tensor:
    """The inverse of ``to_real_rows``."""
    real, imaginary = (rows / _ROOT_TWO).chunk(2, -1)
    return torch.complex(real, imaginary)


def with_quarter_turns(rows: Tensor) -> Tensor:
    """``(..., n, 2 p)`` real forms of centred rows, followed by those of the rows times ``i``."""
    real, imaginary = rows.chunk(2, -1)
    return torch.cat([rows, torch.cat([-imaginary, real], -1)], -2)


def to_real_matrix(matrix: Tensor) -> Tensor:
    """A ``(..., p, p)`` complex matrix as a ``(..., 2 p, 2 p)`` real one."""
    top = torch.cat([matrix.real, -matrix.imag], -1)
    bottom = torch.cat([matrix.imag, matrix.real], -1)
    return torch.cat([top, bottom], -2)


def from_real_matrix(matrix: Tensor) -> Tensor:
    """The inverse of ``to_real_matrix``. It averages the blocks that should be equal."""
    top, bottom = (matrix / 2).chunk(2, -2)
    top_left, top_right = top.chunk(2, -1)
    bottom_left, bottom_right = bottom.chunk(2, -1)
    return torch.complex(top_left + bottom_right, bottom_left - top_right)
