"""Solve a model, or a matrix with its sides."""

import argparse
import contextlib
import json
import math
import os
import sys
from typing import Any

from gpuproj.backends.choice import open_communicator
from gpuproj.helpers.extras import require
from gpuproj.io import read, vector_or_file
from gpuproj.io.files import is_model
from gpuproj.io.output import VECTOR_FORMATS, atomically, check_destination, write_vector
from gpuproj.objectives import Distance
from gpuproj.problem import Problem, point_in
from gpuproj.result import Result, Status
from gpuproj.run.options import BACKENDS, DEFAULT_TOL, KERNELS, METHOD_NAMES, STOPS
from gpuproj.solve import solve

UNDECIDED = 3
INTERRUPTED = 130
_EXIT_CODES = {Status.INFEASIBLE: 1, Status.UNBOUNDED: 4}
_PICTURE_FORMATS = (".png", ".pdf", ".svg")
_SETTINGS = (
    "method",
    "backend",
    "kernels",
    "tol",
    "stop",
    "max_iter",
    "time_limit",
    "dtype",
    "threads",
    "presolve",
    "compromise",
    "gap",
    "abs_gap",
    "verbose",
)
_SCALARS = ("status", "success", "message", "violation", "max_residual", "iterations", "passes", "seconds")
_SCALARS_OF_THE_RUN = ("method", "backend", "kernels")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exit status: 0 feasible, or with an objective optimal; 1 infeasible; 2 bad input; 3 undecided; 4 unbounded; "
        "130 interrupted."
    )
    vector: dict[str, Any] = {"type": _number_or_path, "metavar": "VALUE"}
    add = parser.add_argument_group("the problem", "A VALUE is a number, or a file that holds a vector.").add_argument
    add("file", help="a model (.mps, .qps, .lp) or a matrix (.mtx, .npz, .npy, .csv, .mat), plain or compressed")
    add("--upper", **vector, help="A x <= upper")
    add("--lower", **vector, help="A x >= lower")
    add("--bounds", type=_number_or_path, nargs=2, metavar=("LOW", "HIGH"), help="limits on x, such as 0 inf")
    add("--weights", **vector, help="what each row counts for in a compromise")
    add("--groups", metavar="FILE", help="a label for each row, one a line, for the report")
    add("--variable", metavar="NAME", help="the matrix in a .mat file")
    add("--relax", action="store_true", help="treat integer variables as continuous")
    add("--mpi", action="store_true", help="each MPI rank reads its own rows: {rank} in a file name is its number")
    add = (
        parser.add_argument_group("the objective", "By default, any solution will do.")
        .add_mutually_exclusive_group()
        .add_argument
    )
    add("--objective", action="store_true", help="find the best solution by the model's own objective")
    add("--nearest", **vector, help="find the solution that is nearest to this point")
    add = parser.add_argument_group("the solver").add_argument
    add("--method", type=str.lower, choices=METHOD_NAMES, default="auto")
    add("--backend", choices=BACKENDS)
    add("--kernels", choices=KERNELS, default="auto")
    add("--no-presolve", dest="presolve", action="store_false", help="keep every row and variable")
    add("--no-compromise", dest="compromise", action="store_false", help="stop at a proof that there is no solution")
    add("--x0", **vector, help="the start")
    add("--tol", type=float, help="1e-6 by default, and 1e-4 in float32")
    add("--gap", type=float, default=1e-4, help="with an objective, the part of it that may be left to gain")
    add("--abs-gap", type=float, default=0.0, help="or the amount that may be left, in the objective's units")
    add("--stop", choices=STOPS, default="rowwise", help="the stopping rule; initial is the paper's")
    add("--max-iter", type=int, metavar="N")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--dtype", choices=list(DEFAULT_TOL), default="float64")
    add("--threads", type=int, metavar="N")
    add = parser.add_argument_group("the output").add_argument
    add("--out", metavar="FILE", help="write x to a .npy, .mtx or .csv file")
    add("--certificate", metavar="FILE", help="write the proof if the problem is infeasible, or the ray if unbounded")
    add("--plot", metavar="FILE", help="draw violation against passes in a .png, .pdf or .svg file")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--verbose", action="store_true", help="write the iteration log to standard error")
    add("--progress", action=argparse.BooleanOptionalAction, help="by default, shown on a terminal only")


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(options: argparse.Namespace) -> int:
    comm = require("mpi4py.MPI", "mpi", "--mpi").COMM_WORLD if options.mpi else None
    # Under MPI, each block ends on all ranks together, and one rank's error is raised on all.
    with open_communicator(comm) as ranks:
        if comm is not None:
            _fill_in_rank(options, comm.Get_rank(), comm.Get_size())
        _check_outputs(options, ranks.is_root)
        problem = _read_problem(options)
        x0 = vector_or_file(options.x0, problem.shape[1], "column")
    settings = {name: getattr(options, name) for name in _SETTINGS}
    progress = sys.stderr.isatty() and not options.verbose if options.progress is None else options.progress
    try:
        # Standard output is kept for the answer.
        with contextlib.redirect_stdout(sys.stderr):
            result = solve(problem, x0=x0, progress=progress, comm=comm, **settings)
        code = 0 if result.success else _EXIT_CODES.get(result.status, UNDECIDED)
    except KeyboardInterrupt as interrupt:
        if vars(interrupt).get("result") is None:
            raise
        result, code = vars(interrupt)["result"], INTERRUPTED
    with open_communicator(comm) as ranks:
        reports = ranks.gather(result.message if result.success and result.objective is None else result.report())
        if ranks.is_root:
            _write_answer(options, problem, result, reports)
        if options.certificate and result.certificate is not None:
            write_vector(
                options.certificate,
                result.certificate,
                problem.names if result.status is Status.UNBOUNDED else _row_names(problem),
            )
    return code


def _fill_in_rank(options: argparse.Namespace, rank: int, ranks: int) -> None:
    for name in ("file", "certificate"):
        if ranks > 1 and (path := getattr(options, name)) and "{rank}" not in path:
            raise ValueError(f"with --mpi each rank has its own rows, so {path} needs {{rank}} in its name")
    for name in ("file", "upper", "lower", "weights", "groups", "certificate"):
        if isinstance(path := getattr(options, name), str):
            setattr(options, name, path.replace("{rank}", str(rank)))


def _check_outputs(options: argparse.Namespace, leads: bool) -> None:
    inputs = [
        options.file,
        options.upper,
        options.lower,
        options.weights,
        options.groups,
        options.nearest,
        *(options.bounds or ()),
    ]
    taken = {os.path.realpath(path) for path in inputs if isinstance(path, str)}
    outputs = [(options.certificate, VECTOR_FORMATS)]
    for path, formats in (
        [*outputs, (options.out, VECTOR_FORMATS), (options.plot, _PICTURE_FORMATS)] if leads else outputs
    ):
        if path is not None:
            check_destination(path, formats)
            if os.path.realpath(path) in taken:
                raise ValueError(f"{path}: this command already uses that file, and writing it would lose its contents")
            taken.add(os.path.realpath(path))
    if options.plot and leads:
        require("matplotlib", "plot", "--plot")


def _read_problem(options: argparse.Namespace) -> Problem:
    problem = read(
        options.file,
        options.upper,
        lower=options.lower,
        bounds=options.bounds and tuple(options.bounds),
        weights=options.weights,
        groups=options.groups,
        variable=options.variable,
        relax=options.relax,
        objective=options.objective,
    )
    if options.upper is None and options.lower is None and not is_model(options.file):
        raise ValueError(f"{options.file} holds only a matrix: give its sides with --upper, --lower or both")
    if options.nearest is None:
        return problem
    point = point_in(problem, "--nearest", vector_or_file(options.nearest, problem.shape[1], "column"))
    return problem.replace(minimize=Distance(point))


def _row_names(problem: Problem) -> list[str] | None:
    return None if problem.groups is None else [str(label) for label in problem.groups]


def _write_answer(options: argparse.Namespace, problem: Problem, result: Result, reports: list[str]) -> None:
    # The file first: a closed pipe must not lose the answer.
    if options.out:
        write_vector(options.out, result.x, problem.names)
    if options.json:
        fields = {name: getattr(result, name) for name in _SCALARS + _SCALARS_OF_THE_RUN}
        fields |= (
            {} if result.objective is None else {name: getattr(result, name) for name in ("objective", "bound", "gap")}
        )
        # JSON has no infinity.
        print(json.dumps({name: None if value in (math.inf, -math.inf) else value for name, value in fields.items()}))
    else:
        print(
            f"{result.status}: {result.iterations} iterations, {result.passes:.1f} passes, {result.seconds:.3g} s "
            f"({result.method} on {result.backend}, {result.kernels} kernels)"
        )
        if len(set(reports)) == 1:
            print(reports[0])
        else:
            print("\n\n".join(f"Rank {rank}: {report}" for rank, report in enumerate(reports)))
    if options.plot:
        with atomically(options.plot) as draft:
            result.plot(draft)
