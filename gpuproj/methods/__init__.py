"""The mathematics, once, in the array API.

The paper is N. Echebest, M. T. Guardarucci, H. Scolnik and M. C. Vacchino, "An acceleration scheme for solving convex
feasibility problems using incomplete projection algorithms" (2001).
"""

from gpuproj.methods.base import Method
from gpuproj.methods.exact_blocks import EPA
from gpuproj.methods.incomplete_blocks import ACIPA, IPACIM
from gpuproj.methods.limap import LIMAP
from gpuproj.methods.simultaneous import DACCIM, EPACIM

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (LIMAP, DACCIM, ACIPA, EPACIM, IPACIM, EPA)}

__all__ = ["ACIPA", "DACCIM", "EPA", "EPACIM", "IPACIM", "LIMAP", "METHODS", "Method"]
