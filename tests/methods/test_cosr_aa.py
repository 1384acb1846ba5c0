"""Algorithm 1 against an independent dense transcription, and against HiGHS."""

import contextlib

import numpy as np
import pytest

from cachenet.recovery.interface import Status
from cachenet.sim.runtime.coordinator import ProcessDriver
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.runtime.launch import ProcessLauncher
from tests.reference import NAMES, load_case


def inline(case):
    return InlineDriver(case.job).solve(0, case.samples)


def in_processes(case):
    with contextlib.closing(ProcessDriver(case.job, ProcessLauncher(), 120)) as driver:
        return driver.solve(0, case.samples)


def fields(solution):
    return np.array([solution.estimates[cache].field for cache in sorted(solution.estimates)])


@pytest.mark.parametrize("name", NAMES)
def test_both_drivers_follow_the_reference_round_for_round(name):
    case = load_case(name)
    solutions = inline(case), in_processes(case)
    for solution in solutions:
        assert (solution.rounds, solution.status) == (case.expected["rounds"], Status.CONVERGED)
        primal, dual, rho = zip(*solution.residuals.values(), strict=True)
        assert list(rho) == case.expected["rho"]
        np.testing.assert_allclose(primal, case.expected["primal_squared"], rtol=1e-6)
        np.testing.assert_allclose(dual, case.expected["dual_squared"], rtol=1e-6)
        np.testing.assert_allclose(fields(solution), case.expected["estimates"], rtol=0, atol=1e-6)
    first, second = solutions
    np.testing.assert_array_equal(fields(first), fields(second))
    assert first.ledger.totals() == second.ledger.totals() | {"harness": 0}
    assert first.ledger.round_rows() == second.ledger.round_rows()


@pytest.mark.parametrize("name", NAMES)
def test_run_tight_it_reaches_the_lp_optimum(name):
    case = load_case(name, primal_tolerance=1e-6, dual_tolerance=1e-4, max_rounds=30_000)
    solution, basis = inline(case), case.job.problem.prior.basis
    assert solution.status is Status.CONVERGED
    reached = sum(np.abs(basis.analyse(field)).sum() for field in fields(solution))
    assert reached == pytest.approx(case.expected["anchored_l1_optimum"], rel=1e-4)


@pytest.mark.parametrize("solve", [inline, pytest.param(in_processes, marks=pytest.mark.system)])
def test_without_the_cap_on_rho_it_diverges(solve):
    assert solve(load_case("restless-rho", max_rho_changes=10**6)).status is Status.DIVERGED


@pytest.mark.parametrize("solve", [inline, in_processes])
def test_overflow_ends_as_diverged(solve):
    case = load_case("three-in-a-line")
    case.samples[1].values[0] = 1e200
    solution = solve(case)
    assert (solution.status, solution.estimates) == (Status.DIVERGED, {})
