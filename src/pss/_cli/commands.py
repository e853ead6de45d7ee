"""The arguments of `pss`, and its subcommands."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from pss._backend.devices import BACKENDS, prototype
from pss._cli.check import print_check
from pss._core.fitting import fit
from pss._version import __version__
from pss.simulate import draw, paper_design
from pss.simulate._losses import frobenius_error
from pss.studies.catalogue import STUDIES
from pss.studies.runner import Settings, run_study


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 if a check fails, and 2 if the command could not run."""
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.command(arguments))
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        print(f"pss: {' '.join(str(error).split())}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pss", description="Covariance estimation through a partially shared subspace."
    )
    parser.add_argument("--version", action="version", version=f"pss {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="fit simulated data, and compare with the target-only estimate")
    demo.set_defaults(command=_demo)

    study = commands.add_parser("study", help="rerun one of the paper's simulation studies")
    study.set_defaults(command=_study)
    study.add_argument("name", nargs="?", choices=[*STUDIES, "all"], metavar="NAME", help="a study, or all")
    study.add_argument("--list", action="store_true", help="list the studies")
    study.add_argument("--reps", type=int, default=100, help="replications of each case (default: 100)")
    study.add_argument("--seed", type=int, default=0, help="(default: 0)")
    study.add_argument("--engine", choices=["direct", "spectral"], default="direct", help="(default: direct)")
    study.add_argument("--out", type=Path, default=Path("results"), help="folder to write to (default: results)")

    check = commands.add_parser("check", help="compare a backend and device with NumPy in float64")
    check.set_defaults(command=_check)
    check.add_argument("--dtype", choices=["float32", "float64"], help="(default: the widest that the device has)")
    for command in (study, check):
        command.add_argument("--backend", choices=BACKENDS, default="numpy", help="(default: numpy)")
        command.add_argument("--device", help="such as cuda or cuda:1 (default: the backend's own)")
    return parser


def _demo(_: argparse.Namespace) -> int:
    design = paper_design("top", p=1000)
    target, background, truth = draw(design)
    paper = fit(target, background)
    estimates = {
        "target only": fit(target),
        "paper's method": paper,
        "adaptive method": fit(target, background, method="adaptive"),
    }
    print(f"Simulated data: 9 target spikes and 12 background spikes, of which {design.shared_rank} are shared.\n")
    print(f"{paper.summary()}\n\n{'':18}{'shared rank':>12}{'error':>8}")
    for name, estimate in estimates.items():
        error = frobenius_error(estimate.covariance, truth.covariance, design.p)
        print(f"  {name:16}{int(estimate.shared_rank):12}{error:8.1f}")
    print(
        f"\nThe true shared rank is {design.shared_rank}; an estimate falls short when a shared pair's cosine is just "
        "under its cutoff.\nThe error is the Frobenius distance from the target's true covariance, and lower is better."
    )
    return 0


def _study(arguments: argparse.Namespace) -> int:
    if arguments.list:
        print("\n".join(f"{name:12} {study.title}" for name, study in STUDIES.items()))
        return 0
    if arguments.name is None:
        raise ValueError("study needs a NAME, or all. See pss study --list.")
    settings = Settings(arguments.reps, arguments.seed, arguments.engine, arguments.backend, arguments.device)
    for name in STUDIES if arguments.name == "all" else [arguments.name]:
        print(run_study(name, settings, arguments.out.expanduser()), flush=True)
    return 0


def _check(arguments: argparse.Namespace) -> int:
    return 0 if print_check(prototype(arguments.backend, arguments.device, arguments.dtype)) else 1
