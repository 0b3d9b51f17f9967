"""Give names their meaning, and turn syntax into shape-checked graph nodes."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.errors import SpecError
from workers.language.calls import call_simulator
from workers.language.catalogue import FUNCTIONS
from workers.language.definitions import Body, equation, recurrence
from workers.language.distributions import MEASURES, Distribution, Interval
from workers.language.distributions.catalogue import MOST_NESTING, signature
from workers.language.distributions.dialects import difference, distribution_hint, mistyped
from workers.language.functions import OPERATORS, exp, stack, subscripts, truth
from workers.language.graph import ExpressionError, Graph, Node, Shape, Varies, describe
from workers.language.hints import function_hint, name_hint, suggestion
from workers.language.nulls import refuse_nulls
from workers.language.passes.stable import stable, stable_forms
from workers.language.syntax import COMPARISONS, KEYWORDS, NAME, Syntax, as_power, mistake, parse, shorten
from workers.language.vectors import whole_number
from workers.limits import Limits

Text = str | float
Definition = Text | Mapping[str, Text]
"""An object is a recurrence, or with a "derivative" a differential equation."""

# A vector's name is repeated in the label of each element, in every result.
LONGEST_NAME = 200
_NUMBERS_A_SLICE = 65_536
_MOST_OBJECTS = 50  # Each is compiled.
_OPTIONS = ("tolerance", "max_steps")

CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "infinity": math.inf, "∞": math.inf}
# Functions of a point and a distribution.
DENSITY_FUNCTIONS: dict[str, Callable[[Distribution, Node], Node]] = {
    "pdf": lambda distribution, x: exp(distribution.logpdf(x)),
    "logpdf": lambda distribution, x: distribution.logpdf(x),
    "cdf": lambda distribution, x: distribution.cdf(x),
    "sf": lambda distribution, x: distribution.sf(x),
    "logcdf": lambda distribution, x: distribution.logcdf(x),
    "logsf": lambda distribution, x: distribution.logsf(x),
    "quantile": lambda distribution, p: distribution.inverse_cdf(p),
}


@dataclass(frozen=True)
class Expression:
    """A checked expression, with what an error message needs to name it."""

    node: Node
    text: str
    pointer: str


def child_pointer(pointer: str, name: str) -> str:
    return f"{pointer}/{name.replace('~', '~0').replace('/', '~1')}"


def check_nulls(nodes: Iterable[Node], pointer: str) -> None:
    try:
        refuse_nulls(nodes)
    except ExpressionError as error:
        raise mistake(pointer, 1, str(error)) from None


@dataclass
class _Job:
    """What all scopes of one job share, its budget of operations included."""

    graph: Graph
    data: Mapping[str, Any]
    definitions: dict[str, Syntax] = field(default_factory=dict)
    objects: dict[str, Mapping[str, Text]] = field(default_factory=dict)
    """The fields of each definition that is an object. Its entry in `definitions` lists the names that it reads."""
    solved: dict[tuple[Node, ...], Node] = field(default_factory=dict)
    """The value of each object by its parts, so that every scope shares one loop or solver."""
    used: set[str] = field(default_factory=set)
    """The definitions that have been checked, by being used."""
    arrays: dict[str, Node] = field(default_factory=dict)
    trees: dict[str, Syntax] = field(default_factory=dict)
    counted: set[str] = field(default_factory=set)
    """The pointers whose text is in `characters`."""
    written: dict[Node, tuple[str, Syntax]] = field(default_factory=dict)
    """For each node that the user's text computes, the pointer and the piece of text."""
    characters: int = 0
    operations: int = 0


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use. Only a `Space` adds to a scope; the rest make new ones."""

    job: _Job
    variables: dict[str, Shape] = field(default_factory=dict)
    previous: Mapping[str, Shape] = field(default_factory=dict)
    timed: bool = False
    defined: dict[str, Node] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        data: Mapping[str, Any] | None = None,
        define: Mapping[str, Definition] | None = None,
        limits: Limits | None = None,
    ) -> "Scope":
        scope = cls(_Job(Graph(limits or Limits()), data or {}))
        for name, text in (define or {}).items():
            pointer = child_pointer("/define", name)
            scope.check_new_name(name, pointer)
            if isinstance(text, Mapping):
                scope.job.objects[name] = text
            else:
                scope.job.definitions[name] = scope.parse(text, pointer)
        if len(scope.job.objects) > _MOST_OBJECTS:
            raise SpecError("/define", f"a job may have {_MOST_OBJECTS} recurrences and differential equations")
        scope.job.definitions |= {name: scope._outline(name) for name in scope.job.objects}
        return scope

    def _outline(self, name: str) -> Syntax:
        """An object with the names that it reads, also through plain definitions, which may read its own state."""
        pointer, plain, found = child_pointer("/define", name), self.job.definitions, {name}
        fields = {key: text for key, text in self.job.objects[name].items() if key not in _OPTIONS}
        pending = [self.parse(text, f"{pointer}/{key}") for key, text in fields.items()]
        while pending:
            new = self.reads(pending.pop(), self.job.objects) - found
            found |= new
            pending += [plain[each] for each in new if each in plain]
        outside = sorted(found - {name} - plain.keys())
        return Syntax("object", name, 1, tuple(Syntax("name", each, 1) for each in outside))

    def reads(self, tree: Syntax, others: Container[str]) -> set[str]:
        """The names that a tree reads, with x for an x² that has no meaning here or among the `others`."""
        names = tree.names()
        unknown = [name for name in names if not (name in others or self.knows(name))]
        powers = [as_power(Syntax("name", name, 1)) for name in unknown]
        return names | {power.parts[0].text for power in powers if power and tree.form != "object"}

    def knows(self, name: str) -> bool:
        """Whether the job has given this name a meaning."""
        own = name in self.variables or name in self.job.definitions or name in self.job.data
        return own or (name == "t" and self.timed)

    @property
    def graph(self) -> Graph:
        return self.job.graph

    def with_variables(self, shapes: Mapping[str, Shape]) -> "Scope":
        return replace(self, variables={**self.variables, **shapes}, defined={})

    def with_time(self, previous: Mapping[str, Shape] | None = None) -> "Scope":
        """Adds `t`, which hides any data of that name, and `prev(x)` for each name in `previous`."""
        return replace(self, variables=dict(self.variables), previous=previous or {}, timed=True, defined={})

    def check_new_name(self, name: str, pointer: str) -> None:
        if len(name) > LONGEST_NAME:
            raise SpecError(pointer, f"the name has {len(name):,} characters; the limit is {LONGEST_NAME}")
        if not NAME.fullmatch(name) or name in KEYWORDS or name == "inf" or (name == "t" and self.timed):
            rule = "a name is a letter, then letters, digits or _, and is not a reserved word"
            raise SpecError(pointer, f"{shorten(name)} cannot be a name: {rule}")
        for where, names in (("data", self.job.data), ("define", self.job.definitions)):
            if name in names:
                raise SpecError(pointer, f"the name {shorten(name)} is already used in {where}")

    def data(self, name: str) -> Node:
        if name not in self.job.arrays:
            self.job.arrays[name] = node = self.graph.constant(_as_array(self.job.data[name]))
            self.graph.data.setdefault(node, name)
            self.graph.has_nulls |= node.extent.has_nan
        return self.job.arrays[name]

    def parse(self, text: Text, pointer: str) -> Syntax:
        text, job = str(text), self.job
        if text in job.trees and pointer in job.counted:
            return job.trees[text]
        if job.characters > (limit := 2 * job.graph.limits.max_expression_length):
            raise SpecError(pointer, f"the job's expressions have over {limit:,} characters, the limit")
        job.counted.add(pointer)
        if text in job.trees:
            job.characters += len(text) // 4  # A repeat is not parsed again, but its tree is walked again.
        else:
            job.trees[text] = parse(text, pointer, job.graph.limits)
            job.characters += len(text)
        return job.trees[text]

    def node(self, text: Text, pointer: str) -> Node:
        """Of any shape, and with any nulls left in it as NaN."""
        return _Builder(self, pointer).stable(self.parse(text, pointer))

    def expression(self, text: Text, pointer: str, scalar: bool = True) -> Expression:
        node = _Builder(self, pointer).stable(self.parse(text, pointer))
        if scalar and node.size != 1:
            advice = "pick an element with [0], or reduce it with sum, prod, mean, min or max"
            raise mistake(pointer, 1, f"this must be one number, but is {describe(node.shape)}; {advice}")
        while scalar and node.shape:
            node = subscripts(node, [self.graph.node(0)])
        check_nulls([node], pointer)
        if node.value is not None and node.extent.has_nan:
            raise mistake(pointer, 1, "this is never a number")
        return Expression(node, str(text), pointer)

    def pieces(self) -> dict[Node, tuple[str, Syntax]]:
        """For each node that stands for a piece of the job's text, the pointer and that piece."""
        forms = stable_forms(self.graph)
        found = {forms.get(node, node): piece for node, piece in reversed(self.job.written.items())}
        return {node: piece for node, piece in found.items() if node.op != "input"}

    def is_distribution(self, text: Text, pointer: str) -> bool:
        return _is_measure(_Builder(self, pointer).follow(self.parse(text, pointer))[0])

    def distribution(self, text: Text, pointer: str) -> Distribution:
        return _Builder(self, pointer).distribution(self.parse(text, pointer))

    def check_unused_definitions(self) -> None:
        """Call it last, on the scope that knows the most names."""
        for name in sorted(self.job.definitions):
            if name not in self.job.used:
                builder, tree = _Builder(self, child_pointer("/define", name)), Syntax("name", name, 1)
                check = builder.distribution if _is_measure(builder.follow(tree)[0]) else builder.value
                check(tree)


def _as_array(data: Any) -> Floats:
    """A long list is converted in slices, between which the service's other threads can run."""
    if not isinstance(data, list) or not data:
        return np.array(data, dtype=np.float64)
    rows = max(1, _NUMBERS_A_SLICE // max(np.size(data[0]), 1))
    return np.concatenate([np.array(data[i : i + rows], dtype=np.float64) for i in range(0, len(data), rows)])


def _is_measure(tree: Syntax) -> bool:
    return tree.form == "call" and tree.text in MEASURES


def _no_distribution(tree: Syntax) -> str:
    if tree.form == "call" and tree.text not in FUNCTIONS and tree.text not in DENSITY_FUNCTIONS:
        advice = distribution_hint(tree.text) or "; for one that is not built in, use an interval and a log_density"
        return f"unknown distribution {shorten(tree.text)}{advice}"
    advice = distribution_hint(tree.text) if tree.form in ("call", "name") else ""
    return f"expected a distribution, such as normal(0, 1) or interval(0, 1){advice}"


class _Builder:
    def __init__(self, scope: Scope, pointer: str) -> None:
        self.scope, self.job, self.graph = scope, scope.job, scope.graph
        self.pointer = pointer
        self.depth = 0
        self.expanding: list[str] = []
        self.body: Body | None = None

    def value(self, tree: Syntax) -> Node:
        self.depth += 1
        try:
            if self.depth > (limit := self.graph.limits.max_expression_depth):
                raise ExpressionError(f"nested more than {limit} deep, definitions included")
            node: Node = getattr(self, f"_{tree.form}")(tree)
            self.charge(tree.form not in ("number", "name", "chain"))
            if node.origin:  # conditions, sizes and checks act on a constant at once
                node = stable(node)
            if node.args or node.origin:
                self.job.written.setdefault(node, (self.pointer, tree))
        except ExpressionError as error:
            raise mistake(self.pointer, tree.column, str(error)) from None
        self.depth -= 1
        return node

    def stable(self, tree: Syntax) -> Node:
        try:
            return stable(self.value(tree))
        except ExpressionError as error:
            raise mistake(self.pointer, tree.column, str(error)) from None

    def charge(self, operations: int) -> None:
        self.job.operations += operations
        if self.job.operations > (limit := self.graph.limits.max_operations):
            raise ExpressionError(f"the job's expressions have over {limit:,} operations, the limit")

    def follow(self, tree: Syntax) -> tuple[Syntax, str]:
        """What a name is defined as, and where, since a definition may be a distribution."""
        pointer = self.pointer
        for _ in range(self.graph.limits.max_expression_depth):
            if tree.form != "name" or tree.text not in self.job.definitions:
                break
            self.job.used.add(tree.text)
            tree, pointer = self.job.definitions[tree.text], child_pointer("/define", tree.text)
        return tree, pointer

    def distribution(self, tree: Syntax, nesting: int = 0) -> Distribution:
        outer, (tree, self.pointer) = self.pointer, self.follow(tree)
        try:
            if not _is_measure(tree):
                raise ExpressionError(_no_distribution(tree))
            if nesting > MOST_NESTING:
                raise ExpressionError(f"distributions are nested more than {MOST_NESTING} deep")
            measure = MEASURES[tree.text]
            names = measure.names(sum(part.form != "keyword" for part in tree.parts))
            given = self._arguments(tree, names)
            size = self._size(given.pop("size")) if "size" in given else None
            if missing := [name for name in names if name not in given and name not in measure.optional]:
                raise ExpressionError(f"{signature(tree.text)} is missing {missing[0]}{difference(tree.text)}")
            self.depth += 1
            parameters = [
                self.distribution(given[name], nesting + 1) if name.startswith("dist") else self.stable(given[name])
                for name in names
                if name in given
            ]
            self.depth -= 1
            self.charge(3 * 8**nesting)
            distribution = measure.build(*parameters, size=size)
        except ExpressionError as error:
            raise mistake(self.pointer, tree.column, str(error)) from None
        self.pointer = outer
        return distribution

    def _arguments(self, call: Syntax, names: tuple[str, ...]) -> dict[str, Syntax]:
        given: dict[str, Syntax] = {}
        for position, part in enumerate(call.parts):
            if part.form == "keyword" and part.text not in (*names, "size"):
                slip = "".join(f"; did you mean '{match}'?" for match in mistyped(part.text, names))
                problem = f"{signature(call.text)} has no parameter {shorten(part.text)}{slip or difference(call.text)}"
            elif part.form != "keyword" and position >= len(names):
                problem = f"too many arguments for {signature(call.text)}; a vector's length is written size="
            elif (name := part.text if part.form == "keyword" else names[position]) in given:
                problem = f"{name} is given twice"
            else:
                given[name] = part.parts[0] if part.form == "keyword" else part
                continue
            raise mistake(self.pointer, part.column, problem)
        return given

    def _size(self, tree: Syntax) -> Shape:
        if tree.form == "list" and len(tree.parts) > 2:
            raise mistake(self.pointer, tree.column, "size must be a length, or [rows, columns]")
        return tuple(self._whole(part, "size", least=1) for part in (tree.parts if tree.form == "list" else [tree]))

    def _whole(self, tree: Syntax, role: str, least: float = -(2.0**31)) -> int:
        try:
            return whole_number(self.value(tree), role, least)
        except ExpressionError as error:
            raise mistake(self.pointer, tree.column, str(error)) from None

    def _number(self, tree: Syntax) -> Node:
        if math.isinf(number := float(tree.text)):
            raise ExpressionError(f"{shorten(tree.text)} is too large for a 64-bit float")
        return self.graph.constant(number)

    def _name(self, tree: Syntax) -> Node:
        name, scope, body = tree.text, self.scope, self.body
        if body and name == body.name:
            if not body.present:
                raise ExpressionError(f"in its own transition, {shorten(name)} is read as prev({name})")
            return body.state
        # A definition that the body uses keeps any meaning that the job gives to t.
        if body and name == "t" and (self.expanding[-1] == body.name or not scope.knows("t")):
            return body.time
        if name in scope.variables:
            return self.graph.input(name, scope.variables[name])
        if name == "t" and scope.timed:
            return self.graph.input("t", (), Varies.BY_CALL)
        if name in self.job.definitions:
            return self._definition(name)
        if name in self.job.data:
            return scope.data(name)
        if name in CONSTANTS:
            return self.graph.constant(CONSTANTS[name])
        if power := as_power(tree):
            return self.value(power)
        hint = name_hint(name, [*scope.variables, *self.job.definitions, *self.job.data])
        if name in scope.previous:
            hint = f"; its old value is prev({name})"
        raise ExpressionError(f"unknown name {shorten(name)}{hint}")

    def _definition(self, name: str) -> Node:
        outer = self.pointer, self.body
        body = None if name in self.job.objects else self.body
        defined = body.defined if body else self.scope.defined
        if name in defined:
            return defined[name]
        # What has led to a body may be read again in it, where it has another meaning.
        if name in self.expanding[self.expanding.index(body.name) if body else 0 :]:
            advice = "; quantities that drive each other make one vector state" if name in self.job.objects else ""
            raise ExpressionError(f"{shorten(name)} is defined in terms of itself{advice}")
        self.expanding.append(name)
        self.job.used.add(name)
        self.pointer, self.body = child_pointer("/define", name), body
        defined[name] = node = self.value(self.job.definitions[name])
        self.pointer, self.body = outer
        self.expanding.pop()
        return node

    def _object(self, tree: Syntax) -> Node:
        fields, pointer = self.job.objects[tree.text], self.pointer

        def read(key: str, body: Body | None = None) -> Node:
            self.pointer, self.body = f"{pointer}/{key}", body
            node = self.stable(self.scope.parse(fields.get(key, 0), self.pointer))
            self.pointer, self.body = pointer, None
            return node

        initial = read("initial")
        try:
            body = Body.of(tree.text, initial, present="derivative" in fields)
            keys = ("derivative", "times", "start") if body.present else ("transition", "length")
            rule, extent, *start = parts = [read(keys[0], body), *map(read, keys[1:])]
            if (key := (body.time, initial, *parts)) not in self.job.solved:
                options = {option: float(fields[option]) for option in _OPTIONS if option in fields}
                if body.present:
                    self.job.solved[key] = equation(body, initial, rule, extent, start[0], **options)
                else:
                    self.job.solved[key] = recurrence(body, initial, rule, extent)
        except ExpressionError as error:
            raise SpecError(pointer, str(error)) from None
        return self.job.solved[key]

    def _prefix(self, tree: Syntax) -> Node:
        operand = self.value(tree.parts[0])
        if tree.text == "not":
            return truth(operand).apply("not")
        return -operand if tree.text == "-" else operand

    def _chain(self, tree: Syntax) -> Node:
        left, links = self.value(tree.parts[0]), list[Node]()
        for operator, part in zip(tree.operators, tree.parts[1:], strict=True):
            right = self.value(part)
            try:
                known = len(self.graph.nodes)
                left = OPERATORS[operator.text](left, right)
                self.charge(max(1, len(self.graph.nodes) - known))
            except ExpressionError as error:
                raise mistake(self.pointer, operator.column, str(error)) from None
            if operator.text in COMPARISONS:
                links.append(left)
                left = right
        return reduce(Node.__and__, links) if links else left

    def _list(self, tree: Syntax) -> Node:
        self.charge(len(tree.parts) // 4)
        return stack([self.value(part) for part in tree.parts])

    def _index(self, tree: Syntax) -> Node:
        indices = [self._slice(part) if part.form == "slice" else self.value(part) for part in tree.parts[1:]]
        return subscripts(self.value(tree.parts[0]), indices)

    def _slice(self, tree: Syntax) -> slice:
        bounds = slice(*(None if part.form == "omitted" else self._whole(part, "a slice") for part in tree.parts))
        if bounds.step == 0:
            raise ExpressionError("a slice's step cannot be zero")
        return bounds

    def _keyword(self, tree: Syntax) -> Node:
        raise ExpressionError("only distributions take keywords, and reductions a last axis=; write == to compare")

    def _call(self, tree: Syntax) -> Node:
        name = tree.text
        if name in self.graph.limits.offer.available:
            return call_simulator(self.graph, name, [self.stable(part) for part in tree.parts])
        if name == "prev":
            return self._previous(tree)
        if name in MEASURES:
            advice = "; for the gamma function write tgamma(x)" if name == "gamma" else ""
            raise ExpressionError(f"{name} is a distribution: give it a variable, or use it in pdf(x, …){advice}")
        if name not in FUNCTIONS and name not in DENSITY_FUNCTIONS:
            hint = function_hint(name, [*FUNCTIONS, *DENSITY_FUNCTIONS, *self.graph.limits.offer.available])
            raise ExpressionError(f"unknown function {shorten(name)}{hint}")
        if name in FUNCTIONS:
            return self._function(tree)
        if len(tree.parts) != 2:
            raise ExpressionError(f"{name} takes 2 arguments, a point and a distribution, not {len(tree.parts)}")
        x, distribution = self.stable(tree.parts[0]), self.distribution(tree.parts[1])
        if isinstance(distribution, Interval):
            raise ExpressionError(f"an interval has no {name}; use uniform")
        known = len(self.graph.nodes)
        node = DENSITY_FUNCTIONS[name](distribution, x)
        self.charge(max(6, (len(self.graph.nodes) - known) // 8))
        return node

    def _function(self, call: Syntax) -> Node:
        function, parts, keywords = FUNCTIONS[call.text], call.parts, {}
        if function.axis and parts and (parts[-1].form, parts[-1].text) == ("keyword", "axis"):
            parts, keywords = parts[:-1], {"axis": self._whole(parts[-1].parts[0], "axis")}
        if not parts or function.count not in (None, len(parts)):
            advice = "; an axis is written axis=0 or axis=1" if function.axis and parts else ""
            wanted = f"{function.count or 'one or more'} argument(s)"
            raise ExpressionError(f"{call.text}({function.parameters}) takes {wanted}, not {len(parts)}{advice}")
        arguments, known = [self.value(part) for part in parts], len(self.graph.nodes)
        node = function.rule(*arguments, **keywords)
        self.charge(max(len(parts), len(self.graph.nodes) - known) - 1)
        return node

    def _previous(self, tree: Syntax) -> Node:
        previous, body = self.scope.previous, self.body
        if body and not body.present and [(part.form, part.text) for part in tree.parts] == [("name", body.name)]:
            return body.state
        if body and not body.present and not previous:
            raise ExpressionError(f"here prev takes only {body.name}; write x[t - 1] for the old value of a series x")
        if not previous:
            raise ExpressionError("prev(…) has a meaning only in a step of a process, a filter or a recurrence")
        if len(tree.parts) != 1 or tree.parts[0].form != "name":
            raise ExpressionError("prev takes one name, as in prev(x) or prev(x)[0]")
        if (name := tree.parts[0].text) not in previous:
            raise ExpressionError(f"{shorten(name)} has no value in initial{suggestion(name, previous)}")
        return self.graph.input(f"prev({name})", previous[name])
