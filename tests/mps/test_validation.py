"""The validation's own tools. Its checks are run by ``python -m validation``."""

import numpy as np
import pytest

import mpsfilter as mf
from tests.mps.states import gaussian
from validation.dense_zzj import zzj_basis
from validation.operator_filter import OperatorFilter
from validation.report import Check, run


@pytest.mark.parametrize("k", [1, 2, 3, 6])
@pytest.mark.parametrize("size", [0, 1])
def test_the_literal_basis_meets_both_conditions(k, size):
    a, x = gaussian(np.random.default_rng(k), 2, k, k)
    rho, m = a @ a.conj().T, size * (x - x.conj().T)
    m -= m.trace() / k * np.eye(k)
    e = zzj_basis(rho, m)
    np.testing.assert_allclose(e.conj().T @ e, np.eye(k), atol=1e-13)
    np.testing.assert_allclose(np.diag(e.conj().T @ rho @ e), rho.trace() / k)
    np.testing.assert_allclose(np.diag(e.conj().T @ m @ e), 0, atol=1e-13)


def test_the_operator_filter_needs_a_pure_stationary_state():
    with pytest.raises(ValueError, match="unchanged"):
        OperatorFilter(mf.models.decay_qubit(), 0.2)


@pytest.mark.parametrize(
    ("check", "passes"),
    [
        (Check("", 100, 100.5, 0.01), True),
        (Check("", 100, 98, 0.01), False),
        (Check("", 0, 0.02, 0.01), False),
        (Check("", 1, 2, 0.01, "differ"), True),
        (Check("", 1, 1, 0.01, "differ"), False),
        (Check("", 1, np.nan, 0.01, "differ"), False),
        (Check("", 1, 2, relation="at most"), False),
        (Check("", 1, 2, relation="at least"), True),
        (Check("", 1, np.inf, relation="at least"), False),
    ],
)
def test_a_failed_check_sets_the_exit_status(check, passes, capsys):
    status = run({"title": lambda quick: iter([check])}, quick=True)
    assert status == (not passes)
    assert ("FAILED" in capsys.readouterr().out) == (not passes)


def test_an_exception_is_a_failure_and_the_rest_still_runs(capsys):
    groups = {"broken": lambda quick: 1 / 0, "sound": lambda quick: iter([Check("", 1, 1)])}
    assert run(groups, quick=True) == 1
    assert "1 of 2 checks passed" in capsys.readouterr().out
