"""The container's command: the device tests, and then the benchmarks."""

import argparse
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["cupy", "numpy"], default="cupy")
    parser.add_argument("--out", type=Path, required=True, help="the folder for JSON and plots")
    parser.add_argument("--quick", action="store_true", help="only the smallest problems")
    options = parser.parse_args()
    out = options.out.resolve()
    shared = ["--backend", options.backend, "--out", out]
    steps = [
        # Without a GPU the device tests would only be skipped. This fails, and says what is missing.
        ["-m", "gpuproj", "demo", "--backend", options.backend],
        ["-m", "pytest", "-q", "-m", "device", "-p", "no:cacheprovider", "--junit-xml", out / "tests.xml"],
        ["benchmarks/device.py", *shared, *(["--problems", "zlatev-20", "--rounds", "1"] if options.quick else [])],
        ["benchmarks/paper.py", *shared, *(["--tables", "3"] if options.quick else [])],
    ]
    # Time on a GPU is scarce, so one failure does not keep the other steps from saying what they find.
    statuses = [subprocess.call([sys.executable, *step], cwd=ROOT) for step in steps]
    for step, status in zip(steps, statuses, strict=True):
        print("FAILED" if status else "passed", *step)
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main())
