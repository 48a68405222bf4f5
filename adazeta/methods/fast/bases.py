"""Orthonormal bases for many thin matrices at once."""

import torch
from torch import Tensor

_WITHOUT_FP64 = ("mps",)
_AT_ONCE = 1 << 20  # elements on a CPU, since their fp64 copies would raise a large model's peak


def orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """[layers, width, count] as basis @ triangle.

    A GPU's QR loops over the layers, and a Cholesky factor does not. That squares the columns'
    condition, so it is taken in fp64, which Apple's GPUs leave to the host.
    """
    layers = max(_AT_ONCE // columns[0].numel(), 1)
    if columns.device.type == "cpu" and layers < len(columns):
        bases, triangles = zip(*map(orthonormal, columns.split(layers)), strict=True)
        return torch.cat(bases), torch.cat(triangles)
    wide = (columns.cpu() if columns.device.type in _WITHOUT_FP64 else columns).double()
    gram = wide.mT @ wide
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13)  # so that rounding cannot make it indefinite
    triangle = torch.linalg.cholesky_ex(gram, upper=True)[0]
    basis = torch.linalg.solve_triangular(triangle, wide, upper=True, left=False)
    return basis.to(columns), triangle.to(columns)
