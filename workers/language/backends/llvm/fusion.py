"""Write a graph's code for one group of lanes, with as few loops over its vectors as its dependences allow.

Time is cut into slots. In each, numbers and whole-array operations come first, and then one loop for each shape.
An element-by-element operation joins the loop of what uses it, and is stored only if something else needs it too.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from workers.language.backends.llvm.frame import Array, Frame, Position
from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.lowering import Lowering, Map, Reduction, Truth, Whole
from workers.language.graph import Node, Shape, common_shape, in_order


@dataclass(eq=False)
class _Task:
    """A node with its place in the schedule. `domain` is the shape that it loops over, if it joins a loop."""

    node: Node
    lowering: Lowering
    args: tuple[Node, ...]
    domain: Shape
    slot: int = 0
    stored: bool = False

    def streams(self, source: "_Task", place: int) -> bool:
        """Whether this can take argument `place` element by element, in the loop that makes it."""
        if isinstance(self.lowering, Whole) or place in self.lowering.whole:
            return False
        return isinstance(source.lowering, Map) and source.domain == self.domain

    def delay(self, source: "_Task", place: int) -> int:
        return int(bool(source.domain) and not self.streams(source, place))


def write_graph(
    frame: Frame,
    known: Mapping[Node, Array],
    wanted: Sequence[Node] = (),
    loads: Mapping[Node, Array] | None = None,
    stores: Sequence[tuple[Node, Callable[[Position, Real], None]]] = (),
) -> list[Array]:
    """Computes the `wanted` nodes and gives them, and hands each element of the nodes in `stores` to its function.

    The graph starts from constants, from `known` nodes, and from `loads`, which are slow to reach and read only once.
    """
    arrays, loads = dict(known), loads or {}
    tasks: dict[Node, _Task] = {}
    for node in in_order([*wanted, *(node for node, _ in stores)], leaves={*known, *loads}):
        if node in loads:
            tasks[node] = _Task(node, _passing(loads[node].at), (), node.shape)
        elif node.value is not None:
            arrays[node] = frame.constant(node.value)
        elif node not in known:
            assert node.operation.lowering
            tasks[node] = _Task(node, node.operation.lowering, node.args, _domain(node))
    ordered = [*tasks.values(), *(_Task(node, _storing(put), (node,), node.shape) for node, put in stores)]
    _schedule(ordered, tasks, set(wanted))

    groups: defaultdict[tuple[int, Shape], list[_Task]] = defaultdict(list)
    for task in ordered:
        groups[task.slot, task.domain].append(task)
    writer = _Writer(frame, arrays)
    for slot, domain in sorted(groups, key=lambda key: (key[0], bool(key[1]))):
        if domain:
            writer.write_loop(groups[slot, domain], domain)
        else:
            writer.write_straight(groups[slot, domain])
    return [arrays[node] for node in wanted]


def _domain(node: Node) -> Shape:
    lowering = node.operation.lowering
    if isinstance(lowering, Reduction):
        return common_shape(arg.shape for place, arg in enumerate(node.args) if place not in lowering.whole)
    return node.shape if isinstance(lowering, Map) else ()


def _passing(fetch: Callable[..., Real]) -> Map:
    return Map(lambda *_: lambda position: fetch(*position))


def _storing(put: Callable[[Position, Real], None]) -> Reduction:
    return Reduction(lambda *_: (put, lambda: _NOTHING))


_NOTHING = Array((), lambda: NotImplemented)


def _schedule(ordered: Sequence[_Task], tasks: Mapping[Node, _Task], wanted: set[Node]) -> None:
    """Reductions go as early as they can, so that they share loops; maps go as late, so that few are stored."""
    users: defaultdict[_Task, list[tuple[_Task, int]]] = defaultdict(list)
    for task in ordered:
        for place, arg in enumerate(task.args):
            if source := tasks.get(arg):
                task.slot = max(task.slot, source.slot + task.delay(source, place))
                users[source].append((task, place))
    for task in reversed(ordered):
        if isinstance(task.lowering, Map) and task.domain:
            task.slot = min((user.slot - user.delay(task, place) for user, place in users[task]), default=task.slot)
            task.stored = task.node in wanted or any(user.slot != task.slot for user, _ in users[task])


class _Writer:
    def __init__(self, frame: Frame, arrays: dict[Node, Array]) -> None:
        self.frame, self.arrays = frame, arrays
        self.conditions: dict[Node, Truth] = {}
        """Those that are single numbers."""

    def write_straight(self, tasks: Sequence[_Task]) -> None:
        for task in tasks:
            self.frame.limit_block()
            lowering, node = task.lowering, task.node
            if isinstance(lowering, Whole):
                self.arrays[node] = lowering.write(self.frame, node, *(self.arrays[arg] for arg in task.args))
            elif isinstance(lowering, Reduction):
                self.write_loop([task], ())
            else:
                value = lowering.begin(self.frame, node)((), *self._arguments(task, (), {}))
                if isinstance(value, Truth):
                    self.conditions[node] = value
                self.arrays[node] = Array.of(_real(value))

    def write_loop(self, tasks: Sequence[_Task], domain: Shape) -> None:
        frame = self.frame
        maps = {task: task.lowering.begin(frame, task.node) for task in tasks if isinstance(task.lowering, Map)}
        sums = {task: task.lowering.begin(frame, task.node) for task in tasks if isinstance(task.lowering, Reduction)}
        buffers = {task: frame.buffer(domain) for task in tasks if task.stored}
        elements: dict[Node, Real | Truth] = {}
        with frame.each(domain) as position:
            for task in tasks:
                frame.limit_block()
                arguments = self._arguments(task, position, elements)
                if task in sums:
                    sums[task][0](position, *arguments)
                    continue
                elements[task.node] = maps[task](position, *arguments)
                if task.stored:
                    buffers[task].put(position, _real(elements[task.node]))
        self.arrays |= {task.node: buffer for task, buffer in buffers.items()}
        for task, (_, finish) in sums.items():
            if (result := finish()) is not _NOTHING:
                self.arrays[task.node] = result

    def _arguments(
        self, task: _Task, position: Position, elements: dict[Node, Real | Truth]
    ) -> list[Real | Truth | Array]:
        assert not isinstance(task.lowering, Whole)
        arguments: list[Real | Truth | Array] = []
        for place, arg in enumerate(task.args):
            if place in task.lowering.whole:
                arguments.append(self.arrays[arg])
                continue
            if arg not in elements:
                known = arg in self.conditions
                elements[arg] = self.conditions[arg] if known else self.arrays[arg].broadcast_at(position)
            arguments.append(Truth.of(elements[arg]) if place in task.lowering.conditions else _real(elements[arg]))
        return arguments


def _real(value: Real | Truth) -> Real:
    return value.real() if isinstance(value, Truth) else value
