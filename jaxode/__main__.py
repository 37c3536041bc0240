"""Solve a model in SBML, or fit a problem in PEtab; or with neither, sweep a test problem and report its speed."""

import argparse
import importlib
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

import jaxode
from jaxode.problems import SWEEPS
from jaxode.solution import summarise

_CHECKED = 8  # Members of the demonstration that are compared with SciPy, which is slow.
_DEFAULT_MEMBERS = 100_000
# Abbreviations that released versions accept, and that later flags have made ambiguous.
_ABBREVIATIONS = {"--p": "--problem", "--s": "--size", **dict.fromkeys(("--st", "--sta", "--star"), "--start")}


class _Groups(NamedTuple):
    """The flags that go only with the demonstration, with an SBML model, with PEtab, or with either of the last two."""

    demo: argparse._ArgumentGroup
    sbml: argparse._ArgumentGroup
    fitting: argparse._ArgumentGroup
    either: argparse._ArgumentGroup


def main(arguments: list[str] | None = None) -> int:
    """Run the command. The exit code is 1 if any member failed."""
    parser, groups = _build_parser()
    options = parser.parse_args(_keeping_abbreviations(sys.argv[1:] if arguments is None else arguments))
    if options.check_gpu:
        if options.model is not None:
            parser.error("--check-gpu takes no model")
        return importlib.import_module("jaxode.gpu_check.command").run()
    is_petab = options.model is not None and options.model.lower().endswith((".yaml", ".yml"))
    _refuse_unused_flags(parser, groups, options, is_petab)
    if not is_petab:
        options.method = options.method or "auto"
    jax.config.update("jax_enable_x64", True)
    if options.model is None:
        return _demonstrate(parser, options)
    try:
        command = importlib.import_module("jaxode.petab.command" if is_petab else "jaxode.sbml.command")  # Extras.
        return command.run(options)
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


def _build_parser() -> tuple[argparse.ArgumentParser, _Groups]:
    """Define the flags."""
    parser = argparse.ArgumentParser(prog="python -m jaxode", description=__doc__)
    parser.add_argument(
        "model",
        nargs="?",
        help="an SBML file, which may be gzipped or in a .omex or .zip; or the YAML file of a PEtab problem",
    )
    parser.add_argument(
        "--method", choices=jaxode.methods.NAMES, metavar="NAME", help="default: auto; rodas5p for PEtab"
    )
    parser.add_argument("--rtol", type=float, help="default: 1e-6; 1e-8 for PEtab; or the test problem's target error")
    parser.add_argument("--backend", choices=["auto", "kernel", "xla"], default="auto")
    parser.add_argument(
        "--check-gpu", action="store_true", help="test and time the CUDA kernel; after a pass, it is used by default"
    )
    demo = parser.add_argument_group("without a model")
    demo.add_argument("--problem", choices=list(SWEEPS), help="default: robertson")
    demo.add_argument("--members", "--size", type=int, help="default: 100000")
    sbml = parser.add_argument_group("with an SBML model")
    sbml.add_argument(
        "--until", type=float, metavar="T", help="the end of the span; without it, the model is only described"
    )
    sbml.add_argument("--start", type=float, metavar="T", help="default: 0")
    sbml.add_argument("--points", type=int, help="evenly spaced times to save at; default: 101")
    sbml.add_argument("--set", action="append", metavar="ID=VALUE", help="by id or by name; may be repeated")
    sbml.add_argument(
        "--vary", action="append", metavar="ID=FROM:TO:COUNT[:log]", help="or ID=A,B,...; several form a grid"
    )
    sbml.add_argument(
        "--select",
        action="append",
        metavar="ID,...",
        help="ids or names, or all; default: the concentrations that change",
    )
    sbml.add_argument("--plot", metavar="FILE", help="draw the results, as .png, .svg or .pdf")
    fitting = parser.add_argument_group("with a PEtab problem")
    fitting.add_argument("--starts", type=int, help="fit from so many; without it, the problem is only described")
    fitting.add_argument("--seed", type=int, help="for drawing the starts; default: 0")
    fitting.add_argument("--intervals", action="store_const", const=True, help="also profile every parameter")
    either = parser.add_argument_group("with a model or a PEtab problem")
    either.add_argument("--atol", type=float, help="default: it follows the initial values")
    either.add_argument("--max-steps", type=int, help="default: 100000, or 10000 for PEtab")
    either.add_argument(
        "--out",
        metavar="PATH",
        help="a name ending in .csv or .zarr, in place of the standard output; for PEtab, a folder",
    )
    return parser, _Groups(demo=demo, sbml=sbml, fitting=fitting, either=either)


def _refuse_unused_flags(
    parser: argparse.ArgumentParser, groups: _Groups, options: argparse.Namespace, is_petab: bool
) -> None:
    """Exit with an error if a flag was given that this kind of run would ignore."""
    if is_petab:
        unused = [groups.demo, groups.sbml]
    elif options.model:
        unused = [groups.demo, groups.fitting]
    else:
        unused = [groups.sbml, groups.either, groups.fitting]
    for group in unused:
        for action in group._group_actions:
            if getattr(options, action.dest) is not None:
                where = "with a model" if options.model is None and group is not groups.fitting else group.title
                parser.error(f"{action.option_strings[0]} goes only {where}")


def _keeping_abbreviations(arguments: list[str]) -> list[str]:
    """Spell out the abbreviations that stand for one flag, though other flags begin in the same way."""
    pairs = (argument.partition("=") for argument in arguments)
    return [_ABBREVIATIONS.get(flag, flag) + equals + value for flag, equals, value in pairs]


def _demonstrate(parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    """Sweep a test problem, and print the speed and the error. Return the exit code."""
    options.problem = options.problem or "robertson"
    if options.members is None:
        options.members = _DEFAULT_MEMBERS
    if options.members < 1:
        parser.error(f"--members must be at least 1; got {options.members}")
    sweep = SWEEPS[options.problem]
    choices = {"method": options.method, "backend": options.backend}
    parameters = sweep.parameters(options.members)
    rtol = sweep.target if options.rtol is None else options.rtol
    start = time.perf_counter()
    try:
        run = jax.jit(jax.vmap(lambda k: sweep.solve(k, rtol, **choices))).lower(parameters).compile()
    except ValueError as error:
        parser.error(str(error))
    compiled = time.perf_counter()
    solution = jax.block_until_ready(run(parameters))
    seconds = time.perf_counter() - compiled
    failures = int(np.sum(~solution.ok))
    worst = sweep.error(solution.y[:_CHECKED], sweep.reference(parameters[:_CHECKED]))
    how = jaxode.explain(sweep.f, sweep.t_span, sweep.y0, parameters[0], rtol=rtol, **choices)
    report = {
        "problem": f"{options.problem}, {options.members:,} members, method {options.method}, rtol {rtol:g}",
        "back end": f"{how.backend}: {how.reason}",
        "compilation": f"{compiled - start:.2f} s",
        "speed": f"{options.members / seconds:,.0f} members per second ({seconds:.3g} s in all)",
        "failures": f"{failures:,} ({summarise(np.bincount(solution.status))})",
        "error": f"{worst:.1e}, the largest in the first {min(_CHECKED, options.members)} members, against SciPy",
    }
    print("\n".join(f"{name:12} {value}" for name, value in report.items()))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
