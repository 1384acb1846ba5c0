"""Everything that a recovery method needs. docs/own-method.md builds one step by step.

A method is a frozen dataclass that subclasses `Method`. Put it in a file, and run it with
`cachenet run --method that_file.py`. These names are stable from release to release.

>>> from dataclasses import dataclass
>>> import numpy as np
>>> @dataclass(frozen=True)
... class NearbyMean(Method):
...     def solve(self, problem, task):
...         own = task.samples.values.sum() / max(len(task.samples.values), 1)
...         heard = yield Exchange(
...             send=dict.fromkeys(task.neighbours, pack_numbers(own)),
...             expect=dict.fromkeys(task.neighbours, numbers_of(1)),
...         )
...         return Estimate(np.full(problem.size, np.mean([(own,), *heard.values()])))
>>> import cachenet
>>> cachenet.run(method=NearbyMean, windows=1, backend="inline").summary["bytes"]["overhead"]
168
"""

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.base.text import check_file
from cachenet.errors import InputError, MalformedError, RunError
from cachenet.recovery.basis import Basis
from cachenet.recovery.covariance import Covariance, covariance_of
from cachenet.recovery.interface import (
    Busy,
    Consult,
    Decoder,
    DivergedError,
    Estimate,
    Exchange,
    Gather,
    Interim,
    Method,
    Problem,
    Reply,
    Residuals,
    SensorFault,
    Solving,
    Status,
    Steering,
    Task,
    round_limit_advice,
)
from cachenet.recovery.noise import recover_window
from cachenet.recovery.options import Settings, derived, setting
from cachenet.recovery.payloads import (
    ValueBits,
    array_of,
    numbers_of,
    pack_array,
    pack_numbers,
    pack_sparse,
    packed_doubles,
    sparse_of,
)
from cachenet.recovery.prior import Prior
from cachenet.recovery.scaling import (
    Moments,
    Scaling,
    agree_scaling,
    answer_scaling,
    ask_scaling,
    moments,
    pooled_moments,
    pooled_scaling,
)
from cachenet.recovery.solver import recover
from cachenet.recovery.tree import Shared, share, spanning_tree
from cachenet.recovery.uncertainty import kriging_std
from cachenet.spatial.fitting import mackay_step
from cachenet.spatial.geometry import distances, farthest_points, median_splits, squared_distances
from cachenet.spatial.interpolation import Kriging, inverse_distance, krige
from cachenet.spatial.kernels import gaussian_kernels
from cachenet.world.dataset import Dataset
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples

__all__ = [
    "Basis",
    "Busy",
    "Consult",
    "Covariance",
    "Dataset",
    "Decoder",
    "DivergedError",
    "Estimate",
    "Exchange",
    "Floats",
    "Gather",
    "Graph",
    "Indices",
    "InputError",
    "Interim",
    "Kriging",
    "MalformedError",
    "Mask",
    "Method",
    "Moments",
    "Prior",
    "Problem",
    "Reply",
    "Residuals",
    "RunError",
    "Samples",
    "Scaling",
    "SensorFault",
    "Settings",
    "Shared",
    "Solving",
    "Status",
    "Steering",
    "Task",
    "ValueBits",
    "agree_scaling",
    "answer_scaling",
    "array_of",
    "ask_scaling",
    "check_file",
    "covariance_of",
    "derived",
    "distances",
    "farthest_points",
    "gaussian_kernels",
    "inverse_distance",
    "krige",
    "kriging_std",
    "mackay_step",
    "median_splits",
    "moments",
    "numbers_of",
    "pack_array",
    "pack_numbers",
    "pack_sparse",
    "packed_doubles",
    "pooled_moments",
    "pooled_scaling",
    "recover",
    "recover_window",
    "round_limit_advice",
    "setting",
    "share",
    "spanning_tree",
    "sparse_of",
    "squared_distances",
]
