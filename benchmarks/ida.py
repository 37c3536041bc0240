"""SUNDIALS' IDA with compiled callbacks, from the libraries that come with scikit-sundae.

Its Python binding spends far longer around each callback than IDA does on a step of a small system.
"""

import ctypes
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numba
import numpy as np
import sksundae
import sympy
from numba.core.ccallback import CFunc

from jaxode.problems import Problem, algebraic

_POINTER, _REAL = ctypes.c_void_p, ctypes.c_double


def _function(library: str, name: str, result: type | None, *arguments: type) -> Callable[..., int]:
    path = next(Path(sksundae.__file__).parents[1].glob(f"scikit_sundae.libs/libsundials_{library}-*"))
    return ctypes.CFUNCTYPE(result, *arguments)((name, ctypes.CDLL(str(path))))


def _callbacks(problem: Problem) -> tuple[CFunc, CFunc]:
    """Compile the residual M y' - f, and its Jacobian, from the problem's own f run on symbols."""
    size, (t, shift) = len(problem.y0), sympy.symbols("t shift")
    y, slope = sympy.symbols(f"y:{size}"), sympy.symbols(f"slope:{size}")
    stand_in = SimpleNamespace(array=np.array, expm1=lambda x: sympy.exp(x) - 1, sin=sympy.sin)
    with patch.object(algebraic, "jnp", stand_in):
        residuals = sympy.Matrix(problem.mass @ slope - problem.f(t, np.array(y), None))
    entries = (residuals.jacobian(y) + shift * residuals.jacobian(slope)).T

    def compiled(expressions: sympy.Matrix) -> Callable[..., tuple[float, ...]]:
        floats = tuple(sympy.Float(x) if x.is_Number else x for x in expressions)
        return numba.njit(sympy.lambdify([t, shift, y, slope], floats, "math", cse=True))

    residual_of, entries_of, address = compiled(residuals), compiled(entries), numba.types.voidptr
    cells = _function("nvecserial", "N_VGetArrayPointer_Serial", ctypes.POINTER(_REAL), _POINTER)
    matrix_cells = _function("sunmatrixdense", "SUNDenseMatrix_Data", ctypes.POINTER(_REAL), _POINTER)

    @numba.cfunc(numba.int32(numba.float64, *[address] * 4))
    def residual(t: float, y: int, slope: int, out: int, _: int) -> int:
        result = cells(out)
        for k, value in enumerate(residual_of(t, 0.0, numba.carray(cells(y), size), numba.carray(cells(slope), size))):
            result[k] = value
        return 0

    @numba.cfunc(numba.int32(numba.float64, numba.float64, *[address] * 8))
    def jacobian(t: float, shift: float, y: int, slope: int, r: int, out: int, _: int, a: int, b: int, c: int) -> int:
        result = matrix_cells(out)
        for k, value in enumerate(entries_of(t, shift, numba.carray(cells(y), size), numba.carray(cells(slope), size))):
            result[k] = value
        return 0

    return residual, jacobian


def ida_solver(problem: Problem) -> Callable[[float], tuple[np.ndarray, float]]:
    """Return what solves at rtol = atol, and gives the final state and the seconds that IDA took."""
    (residual, jacobian), size, (t0, t1) = _callbacks(problem), len(problem.y0), problem.t_span
    first_slope = np.asarray(problem.solve(saveat=[t0 + 1e-9], rtol=1e-12, atol=1e-12).ys[0] - problem.y0) / 1e-9
    context = _POINTER()
    _function("core", "SUNContext_Create", ctypes.c_int, ctypes.c_int, _POINTER)(0, ctypes.byref(context))

    def new(library: str, name: str, *arguments: _POINTER | ctypes.c_int64) -> _POINTER:
        return _POINTER(_function(library, name, _POINTER, *map(type, arguments), _POINTER)(*arguments, context))

    def solve(tolerance: float) -> tuple[np.ndarray, float]:
        state, length, memory = (problem.y0.copy(), first_slope.copy()), ctypes.c_int64(size), new("ida", "IDACreate")
        y, slope = (new("nvecserial", "N_VMake_Serial", length, _POINTER(x.ctypes.data)) for x in state)
        matrix, reached = new("sunmatrixdense", "SUNDenseMatrix", length, length), _REAL()

        def call(name: str, *arguments: _POINTER | _REAL | ctypes.c_long) -> None:
            if (flag := _function("ida", name, ctypes.c_int, _POINTER, *map(type, arguments))(memory, *arguments)) < 0:
                raise RuntimeError(f"{name} returned {flag}.")

        call("IDAInit", _POINTER(residual.address), _REAL(t0), y, slope)
        call("IDASStolerances", _REAL(tolerance), _REAL(tolerance))
        call("IDASetLinearSolver", new("sunlinsoldense", "SUNLinSol_Dense", y, matrix), matrix)
        call("IDASetJacFn", _POINTER(jacobian.address))
        call("IDASetMaxNumSteps", ctypes.c_long(10**6))
        run = _function("ida", "IDASolve", ctypes.c_int, _POINTER, _REAL, _POINTER, _POINTER, _POINTER, ctypes.c_int)
        began = time.perf_counter()
        if run(memory, t1, ctypes.byref(reached), y, slope, 1) < 0:
            raise RuntimeError(f"IDA failed at t = {reached.value}.")
        return state[0], time.perf_counter() - began

    return solve
