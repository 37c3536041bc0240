"""`load`, and the model that it returns."""

import hashlib
import logging
import os
from collections import namedtuple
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
from jaxode.core.layout import is_traced
from jaxode.frontend.call import Numbers
from jaxode.frontend.options import real_array
from jaxode.frontend.times import check_span
from jaxode.reactions import gillespie
from jaxode.sbml import steady
from jaxode.sbml.description import Description
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.equations import Equations, ModelEvent
from jaxode.sbml.evaluation import stacked
from jaxode.sbml.extracting import read_equations
from jaxode.sbml.inventory import Inventory, listed
from jaxode.sbml.named_options import options_by_id
from jaxode.sbml.options import ModelArguments, Names, SolveCall, Translation
from jaxode.sbml.reactions import check_amounts, network_of
from jaxode.sbml.reading import read
from jaxode.sbml.results import solution_by_id
from jaxode.sbml.system import ModelFunctions
from jaxode.solution import Solution
from jaxode.solve import Explanation, explain, solve
from jaxode.sweeps import identity
from jaxode.sweeps.grid import Grid, Varied, is_free_name
from jaxode.sweeps.run import run_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parameters = Mapping[str, ArrayLike]
_StoredEvent = namedtuple("Event", ModelEvent._fields)  # type: ignore[misc, name-match]  # As digests spell it.
_ROWS_SHOWN = 20  # Of each table, when a model is printed.
_CACHED_SYSTEMS = 32  # Choices of given parameters and outputs whose traced functions a model keeps.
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

    Examples:
        >>> model = load("enzyme.xml")  # doctest: +SKIP
        >>> sol = model.solve((0, 20), {"kcat": 2.0}, saveat=np.linspace(0, 20, 81))  # doctest: +SKIP
    """
    if pending is not None and (not isinstance(pending, int) or pending < 1):
        raise ValueError(f"pending must be a positive whole number; got {pending!r}.")
    return Model(read_equations(read(source)), pending)


class Model:
    """A model in SBML, as `load` returns it. It is not made directly.

    Its parts are known by their ids. As in RoadRunner, `S` is the amount of a species, and `[S]` its concentration. A
    name that only one part has can be given wherever that part's id can.

    Examples:
        >>> model = load('''
        ... <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="decay">
        ...   <listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
        ...   <listOfSpecies><species id="S" compartment="cell" initialConcentration="1"/></listOfSpecies>
        ...   <listOfParameters><parameter id="k" value="0.5"/></listOfParameters>
        ...   <listOfReactions><reaction id="loss">
        ...     <listOfReactants><speciesReference species="S"/></listOfReactants>
        ...     <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
        ...       <apply><times/><ci>cell</ci><ci>k</ci><ci>S</ci></apply>
        ...     </math></kineticLaw>
        ...   </reaction></listOfReactions>
        ... </model></sbml>''')
        >>> model.parameters
        {'cell': 2.0, 'k': 0.5, '[S]': 1.0}
        >>> sol = model.solve((0, 1), {"k": 1.0}, saveat=[0.0, 1.0], select=["[S]", "S"])
        >>> print(f"{sol.ys['[S]'][-1]:.3f} {sol.ys['S'][-1]:.3f}")
        0.368 0.736
    """

    def __init__(self, equations: Equations, pending: int | None) -> None:
        self._equations = equations
        self._pending = pending
        self._dynamics = ModelDynamics(equations, pending)
        self._inventory = Inventory(self._dynamics)
        self._naming = equations.naming
        self._system = lru_cache(maxsize=_CACHED_SYSTEMS)(self._make_system)
        self._network = lru_cache(maxsize=_CACHED_SYSTEMS)(network_of)
        self._has_told_of_states = False

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, compartment size and initial value that can be set.

        What an initial assignment determines is left out, so that it goes on following the others. It can be set too.
        """
        return dict(self._inventory.parameters)

    @property
    def selection(self) -> list[str]:
        """The ids that are saved unless `select` says otherwise."""
        return list(self._inventory.selection)

    @property
    def variables(self) -> list[str]:
        """The ids that `select="all"` saves: each species, parameter and compartment that changes."""
        return list(self._inventory.variables)

    @property
    def names(self) -> dict[str, str]:
        """The name that the file gives to each id, where it gives one."""
        return dict(self._naming.names)

    def describe(self) -> Description:
        """List every species, compartment and parameter, with its name, value and unit.

        Returns:
            A description, which prints as text and which a notebook shows as tables. Printing the model itself stops
            at 20 rows of each table.

        Examples:
            >>> print(load("enzyme.xml").describe())  # doctest: +SKIP
        """
        return self._inventory.describe()

    def _make_system(
        self, traced: tuple[str, ...], known: tuple[str, ...], outputs: tuple[str, ...], dtype: np.dtype
    ) -> ModelFunctions:
        return ModelFunctions(self._dynamics, traced=traced, known=known, outputs=outputs, dtype=dtype)

    def _tell_of_states_left_out(self) -> None:
        """Log once which states are not saved. A warning could stop a program that treats those as errors."""
        if self._inventory.left_out and not self._has_told_of_states:
            self._has_told_of_states = True
            left_out = listed(self._inventory.left_out)
            _log.warning('jaxode does not save %s by default. To save all that changes, pass select="all".', left_out)

    def _call(
        self, t_span: Numbers, parameters: Parameters | None, selection: Mapping[str, str], options: dict[str, Any]
    ) -> SolveCall:
        """Check the user's arguments, and turn them into those of `jaxode.solve`."""
        self._inventory.check_parameters(parameters)
        if options.get("mass") is not None:
            raise ValueError("An SBML model takes no mass matrix; its algebraic rules make one.")
        checked = {key: real_array(f"The parameter {key!r}", x, 0) for key, x in (parameters or {}).items()}
        given = dict(sorted(self._naming.by_id(checked).items()))
        traced = {symbol: value for symbol, value in given.items() if is_traced(value)}
        known = {symbol: value for symbol, value in given.items() if symbol not in traced}

        dtype = jax.dtypes.canonicalize_dtype(float)
        system = self._system(tuple(traced), tuple(known), tuple(selection.values()), dtype)
        traced_values = stacked(list(traced.values()), dtype) if traced else np.zeros(0, dtype)
        t0, _ = check_span(t_span)
        state, constants = system.begin(t0, traced_values, np.array(list(known.values()), dtype))

        options = options_by_id(self._naming, options)
        translation = Translation(system, self.parameters, state)
        has_functions = any(options.get(name) is not None for name in ("observe", "events", "doses", "noise"))
        for_functions = {symbol: jnp.asarray(value, dtype) for symbol, value in given.items()} if has_functions else {}
        earlier = options.get("resume")
        if isinstance(earlier, Solution) and earlier.continuation is not None:
            *of_solver, state = earlier.continuation  # `solution_by_id` has appended the whole state.
            options["resume"] = replace(earlier, y=state, continuation=tuple(of_solver))
        return SolveCall(
            f=lambda t, y, args: system.f(t, y, args.constants),
            state=state,
            args=ModelArguments(constants=constants, given=for_functions),
            options=translation.options(options),
            translation=translation,
        )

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

        Examples:
            >>> model = load("enzyme.xml")  # doctest: +SKIP
            >>> sol = model.solve((0, 20), {"kcat": 2.0}, saveat=[10, 20], select=["[S]"])  # doctest: +SKIP
            >>> sol.ys["[S]"].shape  # doctest: +SKIP
            (2,)
        """
        selection = self._selection(select, options)
        call = self._call(t_span, parameters, selection, options)
        solution = solve(call.f, t_span, call.state, call.args, **call.options)
        return self._named_results(solution, select, options, call.translation)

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

        Returns:
            A `Solution` for one run, whose `ys` is a dict of what was selected, and whose `y` is a dict of the states.

        Raises:
            SBMLError: If the model has rate rules or algebraic rules, or stoichiometries that are not whole.

        Examples:
            >>> model = load("enzyme.xml")  # doctest: +SKIP
            >>> run = model.gillespie((0, 20), {"S": 100}, key=jax.random.key(0), saveat=[10, 20])  # doctest: +SKIP
        """
        selection = self._selection(select, options)
        call = self._call(t_span, parameters, selection, options)
        system = call.translation.system
        network = self._network(system)
        check_amounts(system, network, call.state)

        def rates(t: Array, y: Array, args: ModelArguments) -> Array:
            return system.point(t, y, args.constants).vector(network.rates)

        # The call has defaults, such as tolerances, that only `solve` takes.
        wanted = {*options, "events", "observe"}
        own_options = {name: value for name, value in call.options.items() if name in wanted}
        solution = gillespie(rates, network.changes, t_span, call.state, call.args, key=key, **own_options)
        return self._named_results(solution, select, options, call.translation)

    def _selection(self, select: str | Sequence[str] | None, options: Mapping[str, Any]) -> Mapping[str, str]:
        """Return the symbol for each key of what is saved. Refuse a `select` that would have no effect."""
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
        """Turn a solution in vectors into one in dicts by id, given the user's own `select` and `options`."""
        if select is None and options.get("saveat") is not None and options.get("observe") is None:
            self._tell_of_states_left_out()
        if self._dynamics.schedule is not None:
            solution = replace(solution, events=solution.events[:-1])  # The last stands for the model's own.
        is_native = options.get("backend") != "xla"
        saved = None
        if options.get("observe") is None:
            saved = Names(tuple(self._selection(select, options)), is_native=is_native)
        return solution_by_id(solution, states=replace(translation.names, is_native=is_native), saved=saved)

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

        Examples:
            >>> load("enzyme.xml").steady_state({"kcat": 2.0}).ys["[P]"]  # doctest: +SKIP
        """
        steady.check_options(options)
        selection = self._inventory.checked_selection(select)
        span = (0.0, np.inf)
        call = self._call(span, parameters, selection, options)
        translation = call.translation
        at_rest = translation.steady_state(t0=0.0, rtol=call.options["rtol"], atol=call.options["atol"])
        call.options["events"].append(at_rest)
        solution = solve(call.f, span, call.state, call.args, **call.options)
        ok = solution.ok
        selected = translation.system.observe(solution.t, solution.y, call.args.constants)
        solution = replace(solution, ys=jnp.where(ok, selected, jnp.nan), events=())
        return solution_by_id(solution, states=translation.names, saved=Names(tuple(selection)))

    def explain(self, t_span: Numbers, parameters: Parameters | None = None, **options: Any) -> Explanation:
        """Say how `solve` would run, as `jaxode.explain` does.

        Args:
            t_span: The start and the end.
            parameters: New values, by id, as for `solve`.
            **options: Any other arguments of `solve`, such as `select` or `method`.

        Returns:
            The `backend`, the `reason` for it, the `method`, and what was `found` in the rates. It prints as text.

        Examples:
            >>> print(load("enzyme.xml").explain((0, 20)))  # doctest: +SKIP
        """
        selection = self._inventory.checked_selection(options.pop("select", None))
        call = self._call(t_span, parameters, selection, options)
        return explain(call.f, t_span, call.state, call.args, **call.options)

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

        Args:
            t_span: The start and the end. Either may be varied.
            parameters: New values, by id, as for `solve`. Any may be varied.
            select: What to save, as for `solve`.
            reduce: A JAX function of one member's `Solution`. Only its result, as `reduced`, and the status are kept.
            store: A directory or a URL to write each chunk to, as Zarr. Running the same sweep again resumes it.
            chunk_size: The most members in a chunk. By default it follows from their size.
            devices: The devices to share each chunk between. By default all, on every host.
            progress: Whether to show a progress bar.
            **options: Any options of `solve`. With the option `key`, `gillespie` runs in its place, and takes them.

        Returns:
            A `Solution` of NumPy arrays, with an axis in front for each dim that is varied. The results and the
            coordinates are labelled with the ids or names that were given.

        Examples:
            >>> from jaxode import vary
            >>> model = load("enzyme.xml")  # doctest: +SKIP
            >>> scan = model.sweep((0, 20), {"kcat": vary([1.0, 2.0, 4.0])}, saveat=[10, 20])  # doctest: +SKIP
            >>> scan.ys["[S]"].shape  # doctest: +SKIP
            (3, 2)
        """
        self._inventory.check_parameters(parameters)
        arguments = identity.SweepArguments(t_span=t_span, y0=None, args=dict(parameters or {}), options=options)

        def member(own: identity.SweepArguments) -> Solution:
            run = self.gillespie if "key" in own.options else self.solve
            return run(own.t_span, own.args, select=select, **own.options)

        def functions(own: identity.SweepArguments, t: Array, y: dict[str, Array]) -> list[Any]:
            """Evaluate the user's functions for one member, so that a store can be given a digest of their trace."""
            args = self.parameters | self._naming.by_id(own.args)
            by_id = options_by_id(self._naming, own.options)
            return identity.user_results(None, own._replace(args=args, options=by_id), t, y)

        def identify(grid: Grid, whole: Solution) -> dict[str, str]:
            """Return the digests by which a store knows this sweep."""
            keys = tuple(self._inventory.checked_selection(select))
            model: list[object] = [self._digest, keys, sorted(arguments.args)]
            if "key" in options:  # Gillespie's method also depends on how the rates are made up of reactions.
                model.append(repr(self._equations.schemes))
            return identity.identify(arguments, grid, reduce, whole, functions, model)

        names = {f"args.{name}": name for name in arguments.args if is_free_name(name)}
        return run_sweep(member, arguments, identify, reduce, store, chunk_size, devices, progress, names)

    def plot(self, solution: Solution) -> "Figure":
        """Draw what `solve` or `sweep` saved, as `jaxode.plot.panels` does, with the model's names and units.

        Args:
            solution: A result of this model's `solve` or `sweep`, which was given `saveat`.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> model = load("enzyme.xml")  # doctest: +SKIP
            >>> sol = model.solve((0, 20), saveat=np.linspace(0, 20, 81))  # doctest: +SKIP
            >>> model.plot(sol).savefig("enzyme.png")  # doctest: +SKIP
        """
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
        """Draw the panels, with names and units in place of ids.

        Args:
            ts: The times, shaped (members, times).
            values: What was saved, by id or name, each shaped like `ts`.
            ok: Whether each member succeeded.
            varied: Each member's value of each parameter that was varied, by id or name.
        """
        naming = self._naming
        labels = {key: naming.label(naming.id_of(key)) for key in (*values, *varied)}
        captions = panels.Captions(
            title=naming.title or self._equations.name,
            time=f"time ({naming.time_unit})" if naming.time_unit else "time",
            units={label: naming.units.get(naming.id_of(key), "") for key, label in labels.items()},
        )
        saved = panels.Saved(ts=ts, components={labels[key]: own for key, own in values.items()})
        return panels.draw(saved, ok, {labels[key]: own for key, own in varied.items()}, captions)

    @cached_property
    def _digest(self) -> str:
        """A hash that tells one model's mathematics from another's, whatever file it came in.

        Stores keep it, so the names and the fields of the records in it must not change.
        """
        own = self._equations
        events = [_StoredEvent._make(event) for event in own.events]
        parts = [own.values, own.starts, own.rules, own.rates, own.constraints, events, own.species, self._pending]
        terms = own.formulas.terms[: own.term_count]
        return hashlib.sha256(repr([terms, *parts]).encode()).hexdigest()

    def __repr__(self) -> str:
        return self.describe().text(_ROWS_SHOWN)

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()
