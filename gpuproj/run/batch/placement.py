"""Whether a batch that lives on a device is solved there."""

from gpuproj.geometry.shared import whole_and_rows
from gpuproj.helpers.arrays import is_operator
from gpuproj.problem import entries_of
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.options import Options
from gpuproj.run.settings import BATCH


def is_too_small_for_its_device(batch: Batch, options: Options) -> bool:
    """Say whether the host would be done before the launches are. Only if the user left that choice to gpuproj."""
    problem = batch.problem
    if batch.home.library != "cupy" or options.backend is not None or options.kernels != "auto":
        return False
    # A user's own code expects the device's arrays.
    sources = [problem.A, *(getattr(each, "B", None) for each in problem.constraints)]
    if not batch.takes_its_sets or any(is_operator(whole_and_rows(each)[0]) for each in sources):
        return False
    return (
        batch.size * sum(problem.shape) < BATCH.least_lines and batch.size * entries_of(problem) < BATCH.least_entries
    )
