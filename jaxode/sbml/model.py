"""`load`, and the model that it returns."""

import hashlib
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode import panels
from jaxode.backends.eager import is_eager
from jaxode.backends.splitting import is_on_one_cpu
from jaxode.core.layout import is_traced
from jaxode.frontend.call import Numbers
from jaxode.frontend.options import real_array
from jaxode.frontend.times import check_span
from jaxode.reactions import gillespie
from jaxode.sbml import steady
from jaxode.sbml.description import Description
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.equations import Equations, read_equations
from jaxode.sbml.evaluation import stacked
from jaxode.sbml.inventory import Inventory, listed
from jaxode.sbml.named_options import options_by_id
from jaxode.sbml.options import ModelArguments, Names, Translation
from jaxode.sbml.reactions import check_amounts, network_of
from jaxode.sbml.reading import read
from jaxode.sbml.system import ModelFunctions, Vector
from jaxode.solution import Solution
from jaxode.solve import Explanation, explain, solve
from jaxode.sweeps import identity
from jaxode.sweeps.grid import Grid, Varied, is_free_name
from jaxode.sweeps.run import run_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parameters = Mapping[str, ArrayLike]
_ROWS_SHOWN = 20  # Of each table, when a model is printed.
_log = logging.getLogger(__package__)


def load(source: str | os.PathLike[str], *, pending: int | None = None) -> "Model":
    """Read a model in SBML.

    Args:
        source: A path, or the text itself. The file may be gzipped, or be a COMBINE archive or a zip that holds one
            model. If it holds several, add the name of one, as in `study.omex/b.xml`.
        pending: How many executions of one delayed event can be waiting at once. A member that needs more fails.
            By default it is 16, or as few as 2 if there are many such events.

    Returns:
        The model. Print it to see its species and parameters.

    Raises:
        SBMLError: If it is not a sound and complete model, or uses what is not supported.

    Example:
        >>> model = load("enzyme.xml")  # doctest: +SKIP
        >>> sol = model.solve((0, 20), {"kcat": 2.0}, saveat=np.linspace(0, 20, 81))  # doctest: +SKIP
    """
    if pending is not None and (not isinstance(pending, int) or pending < 1):
        raise ValueError(f"pending must be a positive whole number; got {pending!r}.")
    return Model(read_equations(read(source)), pending)


class Model:
    """A model from `load`. As in RoadRunner, `S` is the amount of a species, and `[S]` its concentration.

    A name that only one of its parts has can be given wherever that part's id can.
    """

    def __init__(self, equations: Equations, pending: int | None) -> None:
        self._equations = equations
        self._pending = pending
        self._dynamics = ModelDynamics(equations, pending)
        self._inventory = Inventory(self._dynamics)
        self._naming = equations.naming
        self._system = lru_cache(maxsize=32)(self._make_system)
        self._network = lru_cache(maxsize=32)(network_of)
        self._has_told_of_states = False

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, compartment size and initial value that can be set.

        What an initial assignment determines is left out, so that it goes on following the others. It can be set too.
        """
        return dict(self._inventory.parameters)

    @property
    def selection(self) -> list[str]:
        """What is saved unless `select` says otherwise."""
        return list(self._inventory.selection)

    @property
    def variables(self) -> list[str]:
        """What `select="all"` saves: each species, parameter and compartment that changes."""
        return list(self._inventory.variables)

    @property
    def names(self) -> dict[str, str]:
        """The name that the file gives to each id, where it gives one."""
        return dict(self._naming.names)

    def describe(self) -> Description:
        """List every species and parameter, with its name, value and unit. A notebook shows that as tables."""
        return self._inventory.describe()

    def _make_system(
        self, traced: tuple[str, ...], known: tuple[str, ...], outputs: tuple[str, ...], dtype: np.dtype
    ) -> ModelFunctions:
        return ModelFunctions(self._dynamics, traced, known, outputs, dtype)

    def _tell_of_states_left_out(self) -> None:
        """Log it once. A warning could stop a program that treats those as errors."""
        if self._inventory.left_out and not self._has_told_of_states:
            self._has_told_of_states = True
            left_out = listed(self._inventory.left_out)
            _log.warning('jaxode does not save %s by default. To save all that changes, pass select="all".', left_out)

    def _call(
        self, t_span: Numbers, parameters: Parameters | None, selection: Mapping[str, str], options: dict[str, Any]
    ) -> tuple[tuple[Callable[..., Array], Numbers, Vector, ModelArguments], dict[str, Any], Translation]:
        """Return the arguments and the options for `solve`, and what translated them."""
        self._inventory.check_parameters(parameters)
        if options.get("mass") is not None:
            raise ValueError("An SBML model takes no mass matrix; its algebraic rules make one.")
        checked = {key: real_array(f"The parameter {key!r}", x, 0) for key, x in (parameters or {}).items()}
        given = dict(sorted(self._naming.by_id(checked).items()))
        groups = [{name: x for name, x in given.items() if is_traced(x) == flag} for flag in (True, False)]
        dtype = jax.dtypes.canonicalize_dtype(float)
        system = self._system(tuple(groups[0]), tuple(groups[1]), tuple(selection.values()), dtype)
        traced = stacked(list(groups[0].values()), dtype) if groups[0] else np.zeros(0, dtype)
        state, constants = system.begin(check_span(t_span)[0], traced, np.array(list(groups[1].values()), dtype))
        options = options_by_id(self._naming, options)
        translation = Translation(system, self.parameters, state)
        has_functions = any(options.get(name) is not None for name in ("observe", "events", "doses", "noise"))
        args = ModelArguments(constants, {name: jnp.asarray(x, dtype) for name, x in given.items() if has_functions})
        if isinstance(earlier := options.get("resume"), Solution) and earlier.continuation is not None:
            *own, state = earlier.continuation
            options["resume"] = replace(earlier, y=state, continuation=tuple(own))
        if options.get("saveat") is not None or options.get("observe") is not None:
            options["observe"] = translation.observe(options.get("observe"))
        if options.get("noise") is None:
            options |= translation.tolerances(options.get("rtol"), options.get("atol"))
        else:
            options["noise"] = translation.noise(options["noise"])
        options["events"], options["doses"] = (
            translation.events(options.get("events")),
            translation.doses(options.get("doses")),
        )
        options["nonnegative"] = translation.nonnegative(options.get("nonnegative", False))
        options["mass"] = system.mass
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
                the concentration of every species that changes; with "all", whatever else changes too. The results
                have these keys, be they ids or names.
            **options: Any options of `jaxode.solve`. In them the state is a dict by id, and so are `args`.

        Returns:
            A `Solution` whose `ys` is a dict of what was selected, and whose `y` is a dict of the states.
        """
        selection = self._selection(select, options)
        arguments, translated, translation = self._call(t_span, parameters, selection, options)
        return self._named_results(solve(*arguments, **translated), select, options, translation)

    def gillespie(
        self,
        t_span: Numbers,
        parameters: Parameters | None = None,
        *,
        key: Array,
        select: str | Sequence[str] | None = None,
        **options: Any,
    ) -> Solution:
        """Simulate the model one reaction at a time, as `jaxode.gillespie` would. It works under `jit` and `vmap`.

        Amounts are taken as numbers of molecules, and each kinetic law as a propensity. A law that is the difference
        of two directions is split in two.

        Args:
            t_span: The start and the end.
            parameters: New values, by id, as for `solve`.
            key: A key from `jax.random.key`, which picks the run.
            select: What to save, as for `solve`.
            **options: Any options of `jaxode.gillespie`. In them the state is a dict by id, and so are `args`.

        Raises:
            SBMLError: If the model has rate rules or algebraic rules, or stoichiometries that are not whole.
        """
        selection = self._selection(select, options)
        (_, _, state, args), translated, translation = self._call(t_span, parameters, selection, options)
        system = translation.system
        network = self._network(translation.system)
        check_amounts(system, network, state)

        def rates(t: Array, y: Array, args: ModelArguments) -> Array:
            return system.point(t, y, args.constants).vector(network.rates)

        translated = {name: translated[name] for name in {*options, "events", "observe"} & translated.keys()}
        solution = gillespie(rates, network.changes, t_span, state, args, key=key, **translated)
        return self._named_results(solution, select, options, translation)

    def _selection(self, select: str | Sequence[str] | None, options: Mapping[str, Any]) -> Mapping[str, str]:
        if select is not None and (options.get("observe") is not None or options.get("saveat") is None):
            raise ValueError("select says what to save at the times in saveat; so give saveat, and not observe.")
        return self._inventory.checked_selection(select)

    def _named_results(
        self,
        solution: Solution,
        select: str | Sequence[str] | None,
        options: Mapping[str, Any],
        translation: Translation,
    ) -> Solution:
        if select is None and options.get("saveat") is not None and options.get("observe") is None:
            self._tell_of_states_left_out()
        if self._dynamics.schedule is not None:
            solution = replace(solution, events=solution.events[:-1])
        is_native = options.get("backend") != "xla"
        saved = Names(tuple(self._selection(select, options)), is_native) if options.get("observe") is None else None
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
        selection = self._inventory.checked_selection(select)
        span = (0.0, np.inf)
        (f, _, state, args), translated, translation = self._call(span, parameters, selection, options)
        translated["events"].append(translation.steady_state(0.0, translated["rtol"], translated["atol"]))
        solution = solve(f, span, state, args, **translated)
        selected = jnp.where(solution.ok, translation.system.observe(solution.t, solution.y, args.constants), jnp.nan)
        solution = replace(solution, ys=selected, events=())
        return _by_id(solution, translation.names, Names(tuple(selection)))

    def explain(self, t_span: Numbers, parameters: Parameters | None = None, **options: Any) -> Explanation:
        """Say how `solve` would run, as `jaxode.explain` does."""
        selection = self._inventory.checked_selection(options.pop("select", None))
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

        The results and the coordinates are labelled with the ids or names that were given. With the option `key`, it
        runs `gillespie` in place of `solve`.
        """
        self._inventory.check_parameters(parameters)
        arguments = identity.SweepArguments(t_span, None, dict(parameters or {}), options)

        def member(own: identity.SweepArguments) -> Solution:
            run = self.gillespie if "key" in own.options else self.solve
            return run(own.t_span, own.args, select=select, **own.options)

        def functions(own: identity.SweepArguments, t: Array, y: dict[str, Array]) -> list[Any]:
            args = self.parameters | self._naming.by_id(own.args)
            by_id = options_by_id(self._naming, own.options)
            return identity.user_results(None, own._replace(args=args, options=by_id), t, y)

        def identify(grid: Grid, whole: Solution) -> dict[str, str]:
            model: tuple[object, ...] = (
                self._digest,
                tuple(self._inventory.checked_selection(select)),
                sorted(arguments.args),
            )
            model += (repr(self._equations.schemes),) if "key" in options else ()
            return identity.identify(arguments, grid, reduce, whole, functions, model)

        names = {f"args.{name}": name for name in arguments.args if is_free_name(name)}
        return run_sweep(member, arguments, identify, reduce, store, chunk_size, devices, progress, names)

    def plot(self, solution: Solution) -> "Figure":
        """Draw what `solve` or `sweep` saved, as `jaxode.plot.panels` does, with the model's names and units."""
        if not isinstance(solution.ys, dict) or solution.ts is None:
            raise ValueError("plot needs the result of this model's solve or sweep, with saveat.")
        ts = np.asarray(solution.ts).reshape(-1, solution.ts.shape[-1])
        place = {symbol: k for k, symbol in enumerate(self._inventory.outputs)}
        keys = sorted(solution.ys, key=lambda key: place.get(self._naming.id_of(key), len(place)))
        values = {key: np.asarray(solution.ys[key]).reshape(ts.shape) for key in keys}
        return self._figure(ts, values, np.asarray(solution.ok).ravel(), panels.varied_in(solution))

    def _figure(
        self, ts: np.ndarray, values: Mapping[str, np.ndarray], ok: np.ndarray, varied: Mapping[str, np.ndarray]
    ) -> "Figure":
        naming = self._naming
        labels = {key: naming.label(naming.id_of(key)) for key in (*values, *varied)}
        captions = panels.Captions(
            title=naming.title or self._equations.name,
            time=f"time ({naming.time_unit})" if naming.time_unit else "time",
            units={label: naming.units.get(naming.id_of(key), "") for key, label in labels.items()},
        )
        saved = panels.Saved(ts, {labels[key]: own for key, own in values.items()})
        return panels.draw(saved, ok, {labels[key]: own for key, own in varied.items()}, captions)

    @cached_property
    def _digest(self) -> str:
        """Tells one model's mathematics from another's, whatever file it came in."""
        own = self._equations
        parts = [own.values, own.starts, own.rules, own.rates, own.constraints, own.events, own.species, self._pending]
        return hashlib.sha256(repr([own.formulas.terms[: own.term_count], *parts]).encode()).hexdigest()

    def __repr__(self) -> str:
        return self.describe().text(_ROWS_SHOWN)

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()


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
