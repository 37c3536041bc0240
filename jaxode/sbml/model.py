"""`load`, and the model that it returns."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode.backends.eager import is_eager
from jaxode.backends.splitting import is_on_one_cpu
from jaxode.frontend.call import Numbers
from jaxode.frontend.layout import is_traced
from jaxode.frontend.options import real_array
from jaxode.frontend.times import check_span
from jaxode.sbml import steady
from jaxode.sbml.dynamics import Dynamics
from jaxode.sbml.equations import Equations, read_equations
from jaxode.sbml.errors import nearest
from jaxode.sbml.evaluation import stacked
from jaxode.sbml.formulas import TIME
from jaxode.sbml.options import Arguments, Names, Translation
from jaxode.sbml.reading import read
from jaxode.sbml.resolving import at_start
from jaxode.sbml.system import System, Vector
from jaxode.solution import Solution
from jaxode.solve import Explanation, explain, solve
from jaxode.sweeps import identity
from jaxode.sweeps.grid import Grid, Varied, is_free_name
from jaxode.sweeps.run import run_sweep

Parameters = Mapping[str, ArrayLike]


def load(source: str | os.PathLike[str], *, pending: int | None = None) -> "Model":
    """Read a model in SBML.

    Args:
        source: A path, which may be to a gzipped file; or the text itself.
        pending: How many executions of one delayed event can be waiting at once. A member that needs more fails.
            By default it is 16, or as few as 2 if there are many such events.

    Raises:
        SBMLError: If it is not a sound and complete model, or uses what is not supported.
    """
    if pending is not None and (not isinstance(pending, int) or pending < 1):
        raise ValueError(f"pending must be a positive whole number; got {pending!r}.")
    return Model(read_equations(read(source)), pending)


class Model:
    """A model from `load`. As in RoadRunner, `S` is the amount of a species, and `[S]` its concentration."""

    def __init__(self, equations: Equations, pending: int | None) -> None:
        self._equations, self._pending, self._dynamics = equations, pending, Dynamics(equations, pending)
        self._start, self._system = at_start(equations, ()), lru_cache(maxsize=32)(self._make_system)
        used = equations.formulas.symbols(*self._dynamics.needed)
        self._start.require(map(self._start.of, [*self._dynamics.states, *used]))
        of_species = [symbol for species in equations.species.values() for symbol in species[:2]]
        self._outputs = [*of_species, *equations.quantities, *equations.reactions]
        ruled = {self._dynamics.held(symbol) for symbol in equations.rules}
        self._settable = {s for s in (*of_species, *equations.quantities) if self._dynamics.held(s) not in ruled}

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, compartment size and initial value that can be set.

        What an initial assignment determines is left out, so that it goes on following the others. It can be set too.
        """
        values = self._equations.values
        return {
            symbol: values[symbol] for symbol in values if symbol in self._start.leaves and symbol in self._settable
        }

    @property
    def selection(self) -> list[str]:
        """What is saved unless `select` says otherwise."""
        return list(self._default_selection)

    @cached_property
    def _default_selection(self) -> tuple[str, ...]:
        """The concentration of each species that changes; or with none, whatever else does."""
        formulas, running, moving = self._equations.formulas, self._dynamics.running, {TIME, *self._dynamics.states}

        def changing(symbols: Sequence[str]) -> list[str]:
            return [symbol for symbol in symbols if moving.intersection(formulas.symbols(running.of(symbol)))]

        def is_defined(symbol: str) -> bool:
            return not self._start.missing([self._start.of(symbol)])

        species = self._equations.species.values()
        chosen = changing([own.concentration if is_defined(own.concentration) else own.amount for own in species])
        return tuple(filter(is_defined, chosen or changing(self._equations.quantities)))

    def _make_system(
        self, traced: tuple[str, ...], known: tuple[str, ...], outputs: tuple[str, ...], dtype: np.dtype
    ) -> System:
        return System(self._dynamics, traced, known, outputs, dtype)

    def _checked_selection(self, select: str | Sequence[str] | None) -> tuple[str, ...]:
        if select is None:
            return self._default_selection
        names = (select,) if isinstance(select, str) else tuple(dict.fromkeys(select))
        for name in set(names) - set(self._outputs):
            raise ValueError(
                f"select names {name!r}, which the model does not have. {nearest(str(name), self._outputs)}"
            )
        return names

    def _check_names(self, parameters: Mapping[str, object] | None) -> None:
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must be a dict from ids to values; got {parameters!r}.")
        for name in (parameters or {}).keys() - self._settable:
            if name in self._outputs:
                raise ValueError(f"{name!r} cannot be set: a rule or a kinetic law determines it at all times.")
            raise ValueError(f"The model has no parameter {name!r}. {nearest(str(name), sorted(self._settable))}")

    def _call(
        self, t_span: Numbers, parameters: Parameters | None, selection: tuple[str, ...], options: dict[str, Any]
    ) -> tuple[tuple[Callable[..., Array], Numbers, Vector, Arguments], dict[str, Any], Translation]:
        """Return the arguments and the options for `solve`, and what translated them."""
        self._check_names(parameters)
        if options.get("mass") is not None:
            raise ValueError("An SBML model takes no mass matrix; its algebraic rules make one.")
        given = {name: real_array(f"The parameter {name!r}", x, 0) for name, x in sorted((parameters or {}).items())}
        groups = [{name: x for name, x in given.items() if is_traced(x) == flag} for flag in (True, False)]
        dtype = jax.dtypes.canonicalize_dtype(float)
        system = self._system(tuple(groups[0]), tuple(groups[1]), selection, dtype)
        traced = stacked(list(groups[0].values()), dtype) if groups[0] else np.zeros(0, dtype)
        state, constants = system.begin(check_span(t_span)[0], traced, np.array(list(groups[1].values()), dtype))
        options, translation = dict(options), Translation(system, self.parameters, state)
        has_functions = any(options.get(name) is not None for name in ("observe", "events", "doses"))
        args = Arguments(constants, {name: jnp.asarray(x, dtype) for name, x in given.items() if has_functions})
        if isinstance(earlier := options.get("resume"), Solution) and earlier.continuation is not None:
            *own, state = earlier.continuation
            options["resume"] = replace(earlier, y=state, continuation=tuple(own))
        if options.get("saveat") is not None or options.get("observe") is not None:
            options["observe"] = translation.observe(options.get("observe"))
        options |= translation.tolerances(options.get("rtol"), options.get("atol"))
        options["events"], options["doses"] = (
            translation.events(options.get("events")),
            translation.doses(options.get("doses")),
        )
        options["nonnegative"], options["mass"] = (
            translation.nonnegative(options.get("nonnegative", False)),
            system.mass,
        )
        return (lambda t, y, args: system.f(t, y, args.constants), t_span, state, args), options, translation

    def solve(
        self,
        t_span: Numbers,
        parameters: Parameters | None = None,
        *,
        select: str | Sequence[str] | None = None,
        **options: Any,
    ) -> Solution:
        """Solve the model, as `jaxode.solve` would. It works under `jit`, `vmap` and `grad`.

        Args:
            t_span: The start and the end.
            parameters: New values for some parameters, compartment sizes or initial values, by id.
            select: The ids of what to save: amounts, concentrations, parameters, compartments and fluxes. By default,
                the concentration of every species that changes.
            **options: Any options of `jaxode.solve`. In them the state is a dict by id, and so are `args`.

        Returns:
            A `Solution` whose `ys` is a dict of what was selected, and whose `y` is a dict of the states.
        """
        if select is not None and (options.get("observe") is not None or options.get("saveat") is None):
            raise ValueError("select says what to save at the times in saveat; so give saveat, and not observe.")
        selection = self._checked_selection(select)
        arguments, translated, translation = self._call(t_span, parameters, selection, options)
        solution = solve(*arguments, **translated)
        if self._dynamics.schedule is not None:
            solution = replace(solution, events=solution.events[:-1])
        is_native = options.get("backend") != "xla"
        saved = Names(selection, is_native) if options.get("observe") is None else None
        return _by_id(solution, replace(translation.names, is_native=is_native), saved)

    def steady_state(
        self, parameters: Parameters | None = None, *, select: str | Sequence[str] | None = None, **options: Any
    ) -> Solution:
        """Solve from the time 0 until nothing changes any more. It works under `jit`, `vmap` and `grad`.

        Args:
            parameters: New values, by id, as for `solve`.
            select: The ids of what to report. By default, the concentration of every species that changes.
            **options: Options of `jaxode.solve`, such as `rtol`. The method must be able to take stiff steps.

        Returns:
            A `Solution` whose `y` is a dict of the states at rest, and whose `ys` is a dict of what was selected there.
            If the model does not come to rest, `ok` is False and both hold NaN.
        """
        steady.check_options(options)
        selection, span = self._checked_selection(select), (0.0, np.inf)
        (f, _, state, args), translated, translation = self._call(span, parameters, selection, options)
        translated["events"].append(translation.steady_state(0.0, translated["rtol"], translated["atol"]))
        solution = solve(f, span, state, args, **translated)
        selected = jnp.where(solution.ok, translation.system.observe(solution.t, solution.y, args.constants), jnp.nan)
        solution = replace(solution, ys=selected, events=())
        return _by_id(solution, translation.names, Names(selection))

    def explain(self, t_span: Numbers, parameters: Parameters | None = None, **options: Any) -> Explanation:
        """Say how `solve` would run, as `jaxode.explain` does."""
        selection = self._checked_selection(options.pop("select", None))
        arguments, translated, _ = self._call(t_span, parameters, selection, options)
        return explain(*arguments, **translated)

    def sweep(
        self,
        t_span: Numbers | Sequence[ArrayLike | Varied],
        parameters: Mapping[str, ArrayLike | Varied] | None = None,
        *,
        select: str | Sequence[str] | None = None,
        reduce: Callable[[Solution], Any] | None = None,
        store: str | os.PathLike[str] | None = None,
        chunk_size: int | None = None,
        devices: Sequence[jax.Device] | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Solution:
        """Solve for every combination of the values marked by `jaxode.vary`, as `jaxode.sweep` does.

        The results and the coordinates are labelled with the model's ids.
        """
        self._check_names(parameters)
        arguments = identity.Arguments(t_span, None, dict(parameters or {}), options)

        def member(own: identity.Arguments) -> Solution:
            return self.solve(own.t_span, own.args, select=select, **own.options)

        def functions(own: identity.Arguments, t: Array, y: dict[str, Array]) -> list[Any]:
            return identity.user_results(None, own._replace(args=self.parameters | own.args), t, y)

        def identify(grid: Grid, whole: Solution) -> dict[str, str]:
            model = self._digest, self._checked_selection(select), sorted(arguments.args)
            return identity.identify(arguments, grid, reduce, whole, functions, model)

        names = {f"args.{name}": name for name in arguments.args if is_free_name(name)}
        return run_sweep(member, arguments, identify, reduce, store, chunk_size, devices, progress, names)

    @cached_property
    def _digest(self) -> str:
        """Tells one model's mathematics from another's, whatever file it came in."""
        own = self._equations
        parts = [own.values, own.starts, own.rules, own.rates, own.constraints, own.events, own.species, self._pending]
        return hashlib.sha256(repr([own.formulas.terms[: own.term_count], *parts]).encode()).hexdigest()

    def __repr__(self) -> str:
        own = self._equations
        counts = {
            "species": len(own.species),
            "reactions": len(own.reactions),
            "events": len(own.events),
            "states": len(self._dynamics.states),
            "parameters": len(self.parameters),
        }
        shown = self._default_selection
        saved = ", ".join(shown[:6]) + (f" and {len(shown) - 6:,} more" if len(shown) > 6 else "")
        lines = [f"  {name:10} {count:,}" for name, count in counts.items()] + [f"  {'saves':10} {saved or 'nothing'}"]
        return "\n".join([f"SBML model {own.name!r}" if own.name else "SBML model", *lines])


def _by_id(solution: Solution, states: Names, saved: Names | None) -> Solution:
    """Name the states and what was saved. An eager call on a CPU needs no program for that."""
    return (_named if is_eager() and is_on_one_cpu(solution.y) else _named_by_xla)(solution, states, saved)


def _named(solution: Solution, states: Names, saved: Names | None) -> Solution:
    return replace(
        solution,
        y=states.unpack(solution.y),
        y_last=states.unpack(solution.y_last),
        ys=solution.ys if saved is None or solution.ys is None else saved.unpack(solution.ys),
        events=tuple(event._replace(y=states.unpack(event.y)) for event in solution.events),
        dense=None if solution.dense is None else replace(solution.dense, layout=states),
        continuation=None if solution.continuation is None else (*solution.continuation, solution.y),
    )


_named_by_xla = jax.jit(_named, static_argnums=(1, 2))
