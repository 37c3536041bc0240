"""Assemble a kernel's three stages and its runtime into one LLVM module."""

from importlib.resources import files
from string import Template

from jaxode.backends.kernel.builder import Workspace
from jaxode.backends.kernel.function import Function
from jaxode.backends.kernel.housing import find_homes
from jaxode.backends.kernel.stages import Stages
from jaxode.scalar.graph import BOOL, Node

_PARAMETERS = "ptr %inputs, ptr %outputs, ptr noalias %work"
# A kernel whose spills might exceed this runs only on threads whose stacks it sizes itself.
_BORROWED_STACK = 128 * 1024


def write_module(stages: Stages, lanes: int) -> str:
    """Return the LLVM text of a kernel, whose FFI handler is named `handler`."""
    workspace = Workspace(lanes)
    workspace.reserve("members")
    declarations: dict[str, str] = {}
    start, advance, finish = (Function(width, stages.live, workspace, declarations) for width in (1, lanes, 1))
    _write_advance(advance, stages)
    finish.block(stages.finish)
    finish.lines.append(f"ret i64 {finish.bits(stages.had_phases)}")
    _write_start(start, stages, [key for key in workspace.offsets if isinstance(key, Node)])
    headers = {
        f"i64 @start({_PARAMETERS}, i64 %lane)": start,
        f"i64 @advance({_PARAMETERS}, i64 %occupied, i64 %due)": advance,
        f"i64 @finish({_PARAMETERS}, i64 %lane)": finish,
    }
    functions = [f"define internal {h} #0 {{\nentry:\n" + "\n".join(f.lines) + "\n}" for h, f in headers.items()]
    spills = 8 * lanes * len(stages.live)
    runtime = Template(files(__package__).joinpath("runtime.ll").read_text()).substitute(
        lanes=lanes,
        clock=workspace.reserve("clock"),
        workspace=workspace.size + 64,
        stack=(4 * spills // 2**20 + 1) * 2**20,
        borrow=int(spills <= _BORROWED_STACK),
    )
    return "\n".join([*declarations.values(), *functions, runtime])


def _write_start(function: Function, stages: Stages, shared: list[Node]) -> None:
    function.block(stages.start)
    for node in shared:
        function.keep(node, function.value(node.args[0] if node.op == "state" else node))
    function.lines.append(f"ret i64 {function.bits(stages.begins)}")


def _write_advance(function: Function, stages: Stages) -> None:
    """Repeat the pass until some occupied lane is done or a refill is due, and return the lanes that are done."""
    function.lines.append("%lane = add i64 0, 0")  # Used only if it is the one lane there is.
    packed = function.emit(f"trunc i64 %occupied to i{function.lanes}")
    function.names[stages.advance.mask] = function.emit(
        f"bitcast i{function.lanes} {packed} to {function.spell.type(BOOL)}"
    )
    function.homes = find_homes(stages)
    again, leave = function.fresh_labels(2)
    function.enter(f"br label %{again}", again)
    function.block(stages.advance)
    stopped = function.emit(f"xor i64 {function.bits(stages.continues)}, -1")
    done = function.emit(f"and i64 {stopped}, %occupied")
    # Read every new value before any old one is overwritten.
    moved = [state for state in stages.states if function.homes.get(state.args[1], state.args[1]) is not state]
    for state, operand in [(state, function.value(state.args[1])) for state in moved]:
        function.keep(state, operand)
    clock = function.emit(f"getelementptr i8, ptr %work, i64 {function.workspace.reserve('clock')}")
    now = function.emit(f"add i64 {function.emit(f'load i64, ptr {clock}')}, 1")
    function.lines.append(f"store i64 {now}, ptr {clock}")
    busy, early = function.emit(f"icmp eq i64 {done}, 0"), function.emit(f"icmp slt i64 {now}, %due")
    function.enter(f"br i1 {function.emit(f'and i1 {busy}, {early}')}, label %{again}, label %{leave}", leave)
    function.lines.append(f"ret i64 {done}")
