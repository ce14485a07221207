"""A patient of OpenKBP: the dose matrix, which is kept outside the repository, and the limits of three tasks."""

import hashlib
import importlib.util
import os
from pathlib import Path

import numpy as np
import scipy.sparse

_spec = importlib.util.spec_from_file_location("example", Path(__file__).parents[2] / "examples" / "patient.py")
example = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(example)

TASKS = ["goals", "best", "conflict"]
# In the conflict, the most that a voxel outside the targets may get.
_OUTSIDE = 30


def cached(folder: Path, coarse: int) -> Path:
    """The file with the matrix of the body's voxels and each structure's mask on those. It is made if need be."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.csv*")))).hexdigest()[:12]
    path = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "gpuproj" / f"openkbp-{digest}-{coarse}.npz"
    if not path.exists():
        units, _, masks, spacing = example.coarser(*example.read(folder), coarse)
        body = np.flatnonzero(masks["Body"])
        D = scipy.sparse.csr_array(example.set_up(units, masks, spacing, 5.0 * coarse)[3].physical_dose.flat[0])[body]
        matrix = {"data": D.data, "indices": D.indices.astype(np.int32), "indptr": D.indptr.astype(np.int32)}
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(
            part := path.with_suffix(".part.npz"),
            **matrix,
            shape=D.shape,
            **{name: mask.ravel()[body] for name, mask in masks.items()},
        )
        part.rename(path)
    return path


def load(path: Path) -> tuple[scipy.sparse.csr_array, dict[str, np.ndarray]]:
    stored = dict(np.load(path))
    arrays = tuple(stored.pop(name) for name in ("data", "indices", "indptr"))
    return scipy.sparse.csr_array(arrays, shape=tuple(stored.pop("shape"))), stored


def limits(masks: dict[str, np.ndarray], task: str, has_quotas: bool) -> tuple[np.ndarray, np.ndarray, list]:
    """The sides of each voxel; and for each quota its voxels, how many of them may miss, and its dose."""
    lower, upper, quotas = np.full(masks["Body"].size, -np.inf), np.full(masks["Body"].size, np.inf), []
    for name in example.ORGANS.keys() & masks.keys():
        upper[masks[name]] = np.minimum(upper[masks[name]], example.ORGANS[name])
    targets = [(masks[name], dose) for name, dose in example.TARGETS.items() if name in masks]
    for mask, dose in targets:
        lower[mask] = (
            example.NEARLY * dose if not has_quotas else example.FLOOR * dose if task == "conflict" else -np.inf
        )
        quotas += [(mask, (100 - example.COVERED) / 100, example.NEARLY * dose)] if has_quotas else []
    if task == "conflict":
        upper[~np.any([mask for mask, _ in targets], axis=0)] = _OUTSIDE
    return lower, upper, quotas


def weights(masks: dict[str, np.ndarray]) -> np.ndarray:
    """Of the squared doses in the best plan."""
    return np.where(np.any([masks.get(name, ~masks["Body"]) for name in example.PAROTIDS], axis=0), 10.0, 1.0)


def meets(dose: np.ndarray, lower: np.ndarray, upper: np.ndarray, quotas: list) -> bool:
    """By counting voxels. Each may be off by a millionth of its limit."""
    counts = (np.sum(dose[mask] < (1 - 1e-6) * level) <= share * mask.sum() for mask, share, level in quotas)
    return bool(((1 - 1e-6) * lower <= dose).all() and (dose <= (1 + 1e-6) * upper).all() and all(counts))
