"""Test problems. Each function returns a `Problem`.

With `rows=slice(start, stop)`, only those rows are made, and they are the same as in the whole problem. That is how
each MPI rank makes its own part.
"""

from gpuproj.generators._random import random
from gpuproj.generators._tomography import phantom, tomography
from gpuproj.generators._zlatev import zlatev

__all__ = ["phantom", "random", "tomography", "zlatev"]
