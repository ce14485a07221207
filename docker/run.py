"""The container's command: the device tests, and then the benchmarks. It sums them up in report.md."""

import argparse
import platform
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Of each step's output. With these, the report fits in a GitHub issue.
_LAST_LINES, _LINE_LENGTH = 50, 200


def run(title: str, arguments: list[object]) -> tuple[bool, str]:
    """Whether the step passed, and its part of the report."""
    started, lines, command = time.perf_counter(), [], [sys.executable, "-u", *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as step:
        for line in step.stdout or ():
            print(line, end="", flush=True)
            lines.append(line.rstrip()[:_LINE_LENGTH])
    verdict, text = "FAILED" if step.returncode else "passed", "\n".join(lines[-_LAST_LINES:]).strip()
    return not step.returncode, f"### {title}: {verdict} in {time.perf_counter() - started:.0f} s\n\n```\n{text}\n```\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["cupy", "numpy"], default="cupy")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the report, JSON and plots")
    parser.add_argument("--quick", action="store_true", help="only the smallest problems")
    options = parser.parse_args()
    out, quick = options.out.resolve(), options.quick
    shared = ["--backend", options.backend, "--out", out]
    tests = ["-q", "-m", "device", "-rf", "--tb=line", "-p", "no:cacheprovider", "--junit-xml", out / "tests.xml"]
    steps: dict[str, list[object]] = {
        "The machine": ["-m", "gpuproj", "info"],
        # Without a GPU the device tests would only be skipped. This fails, and says what is missing.
        "The demo": ["-m", "gpuproj", "demo", "--backend", options.backend],
        "Device tests": ["-m", "pytest", *tests, *([] if quick else ["--whole-table"])],
        "Kernels, sets and objectives": ["benchmarks/device.py", *shared, *(["--quick"] if quick else [])],
        "The paper's tables": ["benchmarks/paper.py", *shared, *(["--tables", "3"] if quick else [])],
    }
    out.mkdir(parents=True, exist_ok=True)
    report, passed = f"## gpuproj on {options.backend}{', quick' * quick}\n\n{platform.platform()}\n", True
    # Time on a GPU is scarce, so one failure does not keep the other steps from saying what they find.
    for title, arguments in steps.items():
        has_passed, part = run(title, arguments)
        report, passed = f"{report}\n{part}", passed and has_passed
        (out / "report.md").write_text(report, encoding="utf-8")
    print(f"{'All steps passed' if passed else 'A step FAILED'}. To report this run, paste report.md into an issue.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
