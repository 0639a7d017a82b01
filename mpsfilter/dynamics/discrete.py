"""Build the families of a model given by Kraus operators: the ideal one, and the true one."""

from functools import partial

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Space
from mpsfilter._inputs import TOLERANCE
from mpsfilter._types import Array, OperatorFunction, Parameter
from mpsfilter.dynamics.arguments import as_stack, evaluate, require_shape
from mpsfilter.dynamics.domain import Domain
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.imperfections import as_branches
from mpsfilter.numerics.derivatives import differentiate


def kraus_families(
    kraus: OperatorFunction,
    derivative: OperatorFunction | None,
    unobserved: OperatorFunction | None,
    domain: Domain,
    space: Space,
    name: str = "kraus",
) -> tuple[Family, Family]:
    """Return the families for Kraus operators. The ideal one is branch 0, renormalised."""

    def given(theta: Parameter) -> Array:
        operators = evaluate(kraus, theta, name, space)
        if operators.ndim != 4:
            return as_stack(operators, "kraus")
        if operators.shape[2] != operators.shape[3] or not operators.size:
            raise ValueError(
                "kraus must be square operators, of shape (k, d, d) or (m, k, d, d), "
                f"got shape {operators.shape}"
            )
        return operators if len(operators) > 1 else operators[0]

    def slope(theta: Parameter) -> Array:
        assert derivative is not None
        operators = evaluate(derivative, theta, "derivative", space)
        axis = 0 if isinstance(theta, float) else 1
        lone = operators.ndim == axis + 4 and operators.shape[axis] == 1
        return operators.squeeze(axis) if lone else operators

    def branches(theta: Parameter) -> Array:
        assert unobserved is not None
        seen, unseen = given(theta), evaluate(unobserved, theta, "unobserved", space)
        seen = seen.reshape(-1, *seen.shape[-3:])
        return as_branches(seen, as_stack(unseen, "unobserved", seen.shape[-1]))

    def branch_slope(theta: Parameter) -> Array:
        shape = given(theta).shape
        seen = require_shape(slope(theta), np.shape(theta) + shape, "derivative")
        seen = seen.reshape(*np.shape(theta), -1, *shape[-3:])
        m = seen.shape[-4]
        return as_branches(seen, differentiate(lambda t: true(t)[m:, 0], theta, "unobserved"))

    if unobserved is None:
        true = Family(given, None if derivative is None else slope, name, domain)
    else:
        known = None if derivative is None else branch_slope
        true = Family(branches, known, "kraus with unobserved", domain, branched=True)
    return Family(partial(_first_branch, true), None, "kraus", domain, branched=False), true


def _first_branch(true: Family, theta: Parameter) -> Array:
    """Return K (Σ K†K)^(−1/2), where K is branch 0."""
    seen = true(theta)[0]
    left, weights, right = np.linalg.svd(seen.reshape(-1, seen.shape[-1]), full_matrices=False)
    if weights[-1] < TOLERANCE:
        raise ValueError(
            f"there is no ideal model at θ = {show(theta)}: some state of the system takes only "
            "unobserved channels, so the first branch of kraus cannot be made trace-preserving. "
            "An absorber and its filter need one, but a Fixed measurement does not"
        )
    return (left @ right).reshape(seen.shape)
