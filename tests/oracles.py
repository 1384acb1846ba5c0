"""Dense answers that share no code with the solver, and windows to try them on."""

import functools

import numpy as np
from scipy.optimize import linprog

from cachenet.recovery.interface import Busy
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.plans import Samples

BASELINES = ["centralized", "flood", "local", "average", "partition"]


def experiment(**settings):
    return prepare(build_scenario({"backend": "inline"} | settings))


def first_samples(made):
    return made.samples(0, made.truth(0))


def pooled(samples):
    entries, first = np.unique(np.concatenate([own.entries for own in samples]), return_index=True)
    return Samples(entries, np.concatenate([own.values for own in samples])[first])


def dense_basis(prior):
    return functools.reduce(np.kron, [prior.basis.time, *prior.basis.space])


def dense_covariance(prior):
    basis = dense_basis(prior)
    return basis / prior.weights @ basis.T


def finished(computing):
    """What a generator returns that yields only `Busy`."""
    try:
        while True:
            assert next(computing) == Busy()
    except StopIteration as end:
        return end.value


def highs_optimum(prior, samples):
    rows = dense_basis(prior)[samples.entries]
    return linprog(np.tile(prior.weights, 2), A_eq=np.c_[rows, -rows], b_eq=samples.values).fun


def kriged(prior, samples, mean=0.0):
    basis, seen = dense_basis(prior), samples.entries
    columns = basis / prior.weights @ basis[seen].T
    return mean + columns @ np.linalg.solve(columns[seen], samples.values - mean)
