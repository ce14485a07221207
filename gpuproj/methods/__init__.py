"""The mathematics, once, in the array API."""

from typing import Any

from gpuproj.methods.base import Method
from gpuproj.methods.limap import LIMAP
from gpuproj.methods.paper import ACIPA, DACCIM, EPA, EPACIM, IPACIM

METHODS: dict[str, type[Method[Any]]] = {kind.name: kind for kind in (LIMAP, DACCIM, ACIPA, EPACIM, IPACIM, EPA)}

__all__ = ["ACIPA", "DACCIM", "EPA", "EPACIM", "IPACIM", "LIMAP", "METHODS", "Method"]
