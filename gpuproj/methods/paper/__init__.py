"""The five methods of the paper.

N. Echebest, M. T. Guardarucci, H. Scolnik and M. C. Vacchino, "An acceleration scheme for solving convex feasibility
problems using incomplete projection algorithms" (2001).
"""

from gpuproj.methods.paper.exact_blocks import EPA
from gpuproj.methods.paper.incomplete_blocks import ACIPA, IPACIM
from gpuproj.methods.paper.simultaneous import DACCIM, EPACIM

__all__ = ["ACIPA", "DACCIM", "EPA", "EPACIM", "IPACIM"]
