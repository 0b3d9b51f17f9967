"""The `integral` kind."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Discriminator, Tag

from workers.core.phase import Goal, Problem
from workers.errors import SpecError
from workers.fields import ANY_CASE
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.kinds.mathematics import (
    Formula,
    Formulas,
    Mathematics,
    OptionalFormulas,
    alphabetical,
    check_column_names,
    check_estimate_names,
)
from workers.kinds.methods import Importance, check_searchable, proposal_unused
from workers.language import Expression, Scope, child_pointer
from workers.limits import Limits
from workers.methods import adaptive
from workers.methods.integrals.independent import Independent
from workers.targets.elements import elements, primary_first
from workers.targets.integrand import Integrand
from workers.targets.space import Space


class Plain(Method):
    """Independent draws from the variables' own distributions."""

    name: Literal["plain"]
    """The method's name."""


class Adaptive(Method):
    """A pilot finds the integrand's mass and learns a proposal, which is then frozen."""

    name: Literal["adaptive"]
    """The method's name."""
    qmc: bool = True
    """Whether to use scrambled Sobol points. If false, points are independent."""
    map: Annotated[Literal["auto", "none", "axes", "mixture"], ANY_CASE] = "auto"
    """The kind of proposal: none, a map for each axis, or a normal mixture. By default a trial chooses."""


def _one_or_several(value: Any) -> str:
    return "several" if isinstance(value, dict) else "one"


class IntegralJob(Mathematics, JobSpec):
    """Integrals and expectations of expressions."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"kind": "integral", "variables": {"x": "interval(0, 1, size=3)"}, "integrand": "exp(-sum(x^2))"}
            ]
        }
    )

    kind: Literal["integral"]
    """The kind of job."""
    variables: Formulas
    """Each variable's distribution, or `interval(a, b)` for plain length."""
    integrand: Annotated[
        Annotated[Formula, Tag("one")] | Annotated[Formulas, Tag("several")], Discriminator(_one_or_several)
    ]
    """An expression, or several by name. A vector or a matrix gives an estimate for each element."""
    proposal: OptionalFormulas = None
    """Distributions to draw some or all of the variables from instead."""
    log_density: Formula | None = None
    """An unnormalised log density. The estimates are then expectations under it, beside `z` and `log_z`."""
    method: Annotated[Auto | Plain | Importance | Adaptive, ByName()] = Auto()
    """How to sample. `auto` is `importance` if there is a proposal, and otherwise `adaptive`."""

    def build(self, limits: Limits) -> Problem:
        method: str = self.method.name
        if method == "auto":
            method = "importance" if self.proposal else "adaptive"
        space = Space(self.scope(limits), self.variables, self.proposal)
        notes = (proposal_unused(method),) if method == "plain" and self.proposal else ()
        if notes:
            space = Space(self.scope(limits), self.variables)
        log_density = None if self.log_density is None else space.scope.expression(self.log_density, "/log_density")
        functions = elements(space, self._functions(space.scope, limits))
        model = Integrand(space, functions, log_density)
        space.scope.check_unused_definitions()
        check_column_names(self.variables, [], "/variables")
        names = primary_first(model.names, [name for name, each in functions.items() if each.node.value is not None])
        estimates = (*names, "log_z", "z") if log_density else names
        if method != "adaptive":
            return Problem(model, Independent(method), method, estimates, notes)
        check_searchable(space.dimension, "/variables", "Use the method plain or importance.")
        options = self.method if isinstance(self.method, Adaptive) else Adaptive(name="adaptive")

        def start(goal: Goal) -> adaptive.Preview:
            row = model.rows.index(goal.estimate) if goal.estimate in model.rows else 0
            return adaptive.Preview(method, adaptive.Adaptive(options.map, row, 0, options.qmc, not goal.fixed_samples))

        return Problem(model, start, method, estimates)

    def _functions(self, scope: Scope, limits: Limits) -> dict[str, Expression]:
        if not isinstance(self.integrand, dict):
            return {"integral": scope.expression(self.integrand, "/integrand", scalar=False)}
        check_estimate_names(self.integrand, "/integrand", limits)
        functions = {}
        for name in sorted(self.integrand, key=alphabetical):
            pointer = child_pointer("/integrand", name)
            if self.log_density is not None and name in ("z", "log_z"):
                raise SpecError(pointer, f"With a log_density, '{name}' names the normaliser. Choose another name.")
            functions[name] = scope.expression(self.integrand[name], pointer, scalar=False)
        return functions
