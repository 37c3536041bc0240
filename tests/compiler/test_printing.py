from jaxode.compiler.graph.printing import show
from jaxode.compiler.simplify.liveness import prune
from tests.compiler.sketch import Sketch


def test_a_kernel_is_printed_with_its_stages_and_its_functions():
    sketch = Sketch(2)
    kernel = sketch.kernel(sketch.call(lambda x: [x[0] * x[1], x[0] / x[1]], sketch.x))
    prune(kernel)  # It lists the functions that are called.
    lines = show(kernel).splitlines()
    titles = [line for line in lines if not line.startswith(" ")]
    assert titles[:3] == ["start:", "advance:", "finish:"] and titles[3].startswith(kernel.functions[0].name)
    body = lines[lines.index(titles[3]) :]
    assert sum("mul" in line for line in body) == sum("div" in line for line in body) == 1
