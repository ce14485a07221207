"""The verifier: pure functions of the user's problem, in float64, and a candidate. It alone gives verdicts."""

from gpuproj.run.verify.bounds import Bound, check_bound
from gpuproj.run.verify.certificates import Proof, check_proof, unmet_empty_row
from gpuproj.run.verify.gap import Assessment, Tolerances, assess
from gpuproj.run.verify.nearest import EntryErrors, entry_errors, without_slack_rows
from gpuproj.run.verify.points import Measurement, measure, squared_distances, worst_row
from gpuproj.run.verify.rays import has_no_minimiser, is_ray, recession_cone

__all__ = [
    "Assessment", "Bound", "EntryErrors", "Measurement", "Proof", "Tolerances", "assess",
    "check_bound", "check_proof", "entry_errors", "has_no_minimiser", "is_ray", "measure", "recession_cone",
    "squared_distances", "unmet_empty_row", "without_slack_rows", "worst_row",
]  # fmt: skip
