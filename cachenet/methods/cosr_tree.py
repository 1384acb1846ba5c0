"""`cosr-tree`: one reconstruction at shared anchors goes up a spanning tree, and one comes down.

This method is cachenet's own. All caches have the same Q anchors, which are the inducing points of
a Gaussian process. With K the prior's covariance in space, less its nugget, the field at a step is

    x = μ + F c + r,    F = K[:, anchors] chol(K[anchors, anchors])⁻ᵀ,    R = K − FFᵀ

So cₖ is what anchor k adds to those before it, and has a standard normal prior. The rest r has the
covariance R plus the nugget, and is taken to be independent between caches. From step to step, c
keeps A of itself: `kernel_memory` times I, or what a history shows. All hold the same forecast:

    m ← A m,    P ← A P A + I − A²

With H the rows of F at its samples y, and a part of the nugget as noise in R, a cache has

    Λ = Hᵀ R⁻¹ H,    η = Hᵀ R⁻¹ (y − μ − H m)

Both add up over caches. Λ depends only on which sensors were sampled, so it never travels. A cache
adds its children's to its own, and its subtree's reconstruction is then m + (P⁻¹ + Λ)⁻¹ η. With
L Lᵀ = P⁻¹ + Λ, it sends that as z = L⁻¹η, in steps of Δσ. The root's z goes down to all, and

    P ← (P⁻¹ + Λ)⁻¹,    m ← m + P L z

The scale σ follows the errors with which the samples are predicted from all others. For a window,
c is smoothed backwards, and each cache kriges r from the residuals of its own samples.
"""

import math
from collections.abc import Generator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

import cachenet.methods._codes as code
from cachenet.methods._tree import branches, share_extremes
from cachenet.plugin import (
    Busy,
    DivergedError,
    Estimate,
    Exchange,
    Floats,
    Graph,
    Indices,
    InputError,
    MalformedError,
    Method,
    Problem,
    Settings,
    Solving,
    Task,
    derived,
    distances,
    farthest_points,
    median_splits,
    setting,
)

_FORMAT = 1
# Much of the nugget lasts from step to step, so the filter takes only a share of it for noise.
_NOISE_OF_READINGS, _NOISE_OF_PAPERS_FIELD = 0.5, 0.17
_MOST_ANCHORS, _MOST_STATE, _MOST_PATTERNS = 400, 4_000_000, 50_000_000
_BLOCK_SAMPLES, _BLOCK_STEPS = 64, 12
# σ is a quarter of the first samples' range, times 2^(level / 8).
_FIRST_LEVEL, _WILD_LEVELS, _LARGEST_CHANGE = -20, 28, 400
_SCALE_SAMPLES, _SETTLING_STEPS = 40, 6
_TOO_FEW_RATIO = 2.2
_TOO_FEW = (
    "cosr-tree's {} anchors are too few for this field, so a cache knows the others' areas much "
    "less well than its own: raise --anchors"
)


@dataclass(frozen=True)
class CosrTree(Method):
    """Shared anchors over a spanning tree: every cache has the whole field, with error bars.

    Attributes:
        patterns: (N, Q), F.
        memory: (Q, Q), A.
        learned: (N, N), K, if a history has taught it. Else K is the kernel.
        nugget: The variance that is a sensor's own.
        too_few: Whether the prior alone says that the anchors are far too few.
    """

    rank = 15
    scalable = any_graph = True
    reads = ("anchors",)

    tree_step: float | None = setting(
        None,
        "The quantiser's step Δ in cosr-tree, in standard deviations of a reconstruction's error. "
        "Default: 1.25, or less for few samples and for your own data.",
        ge=1e-6,
        le=2,
    )
    patterns: Floats = derived()
    memory: Floats = derived()
    learned: Floats | None = derived()
    nugget: float = derived()
    too_few: bool = derived()
    # As a field, and not on the class, it allows a stride that leaves steps out.
    stateful: bool = derived(True)  # type: ignore[misc]

    @classmethod
    def defaults(cls, scenario: Settings) -> Mapping[str, Any]:
        """The large form of the prior spares the eigenvectors, which only a history needs."""
        own = {"prior": "gaussian", "anchors": None, "anchor_strategy": "global"}
        is_kernel = scenario.history is None and scenario.prior in (None, "gaussian")
        return own | {"kernel_form": "large"} if is_kernel else own

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        """Choose the anchors and the step, and work out F."""
        prior, places = problem.prior, problem.positions
        if not prior.quadratic:
            raise InputError(
                f"cosr-tree needs a covariance, which prior = {scenario.prior!r} does not have: "
                "use --prior gaussian, or --method cosr-fast"
            )
        most = min(math.isqrt(_MOST_STATE // problem.window), _MOST_PATTERNS // problem.sensors)
        if (scenario.anchors or 0) > most:
            raise InputError(
                f"cosr-tree takes at most {most:,} anchors with this window and these sensors, "
                f"not {scenario.anchors:,}: use fewer"
            )
        anchors = farthest_points(places, scenario.anchors or min(most, _MOST_ANCHORS))
        if prior.kernel:
            learned, across = None, prior.kernel.in_space(distances(places, places[anchors]))
            nugget = 1 - across[anchors[0], 0]
        else:
            # A history's covariance names no nugget, so its weaker half stands for that.
            spectrum, (space,) = (1 / prior.weights).reshape(problem.window, -1), prior.basis.space
            variances = spectrum.mean(axis=0)
            shared = np.maximum(variances - (nugget := np.median(variances)), 0)
            learned = space * shared @ space.T
            across = learned[:, anchors]
        low = np.linalg.cholesky(across[anchors] + 1e-9 * np.eye(len(anchors)))
        patterns, nugget = np.linalg.solve(low, across.T).T, max(float(nugget), 1e-5)

        samples = sum(min(len(own), problem.measurements) for own in problem.coverage)
        # An anchor is worth having while the samples near it can tell r from the noise.
        whole = across[anchors[0], 0] if learned is None else learned.diagonal().mean()
        rests = whole - np.cumsum(np.mean(patterns**2, axis=0))
        worth = rests * samples / np.arange(1, len(rests) + 1) / (0.2 * nugget)
        count = min(scenario.anchors or int((worth > 1).sum()) + 1, len(anchors))
        # With few samples, the frames outweigh the codes, so finer ones cost little.
        # Real readings have few large codes, so the same holds for them.
        step = min(1.15 * (samples / 20) ** 0.45, 1.25) * (0.7 if problem.standardise else 1)
        memory = problem.kernel.memory * np.eye(count)
        if learned is not None and problem.window > 1:
            # Each of a history's patterns has its own correlation from step to step.
            lagged = np.mean(prior.basis.time[1:] * prior.basis.time[:-1], axis=0) @ spectrum
            atoms = np.linalg.solve(low, space[anchors])[:count]
            memory = atoms * shared * (lagged / variances).clip(0, 0.99) @ atoms.T
        too_few = bool(worth[count - 1] > 10)
        patterns = patterns[:, :count].copy()
        return cls(scenario.tree_step or step, patterns, memory, learned, nugget, too_few)

    def solve(self, problem: Problem, task: Task) -> Solving:
        """Filter the window's new steps, with one pass up and down the tree for each."""
        state = task.state
        if state.get("format", _FORMAT) > _FORMAT:
            raise InputError("cosr-tree's stored state is from a later cachenet: upgrade cachenet")
        # The filter would take very long to forget a wild reading, so it begins again without it.
        if task.regrouped or not state.get("agreed") or state["wild_at"] < task.start:
            yield from _start(problem, task, self.patterns.shape[1])
        if "steps" not in state:
            return Estimate(np.zeros(problem.size), warning="there is no reading yet to go by")
        model, anchors = task.memory.get("model"), len(state["steps"][0][1])
        if model is None or len(model.identity) != anchors:
            model = task.memory["model"] = _Model(self, problem, anchors)
        for step in range(max(state["next"], task.start), task.start + problem.window):
            belief = model.forecast(_Belief(*state["steps"][-1]), step + 1 - state["next"])
            if state["agreed"]:
                belief = yield from _Step(model, task, step, belief).share()
            state.update(next=step + 1, steps=[*state["steps"], list(belief)][-problem.window :])
        field, std = yield from _estimate(model, task)
        lacking = task.neighbours and (self.too_few or state["shortfall"] > _TOO_FEW_RATIO)
        warning = _TOO_FEW.format(anchors) if lacking else None
        return Estimate(field, std=std, warning=warning)


class _Belief(NamedTuple):
    """What all caches hold of one step: μ, m, and P in units of σ²."""

    offset: float
    mean: Floats
    covariance: Floats


class _Model:
    """The model as it applies to some caches' samples, each named by the key cache · N + sensor."""

    def __init__(self, method: CosrTree, problem: Problem, anchors: int) -> None:
        self.problem, self.nugget = problem, method.nugget
        self.patterns, self.identity = method.patterns[:, :anchors], np.eye(anchors)
        self.step, self._learned = float(method.tree_step or 1), method.learned
        share = _NOISE_OF_READINGS if problem.standardise else _NOISE_OF_PAPERS_FIELD
        self.noise = share * method.nugget
        self.memory = method.memory[:anchors, :anchors]
        # Rounding on the way up, and again at the root, adds about this share to P.
        self.rounding = self.step**2 / 6
        # r is also independent between the blocks of a cache that has many samples.
        self.blocks = [_blocks(problem, own) for own in problem.coverage]
        keys = [c * problem.sensors + each for c, own in enumerate(self.blocks) for each in own]
        order = np.concatenate(keys).argsort()
        self._keys = np.concatenate(keys)[order]
        self._block_of = np.repeat(np.arange(len(keys)), [*map(len, keys)])[order]

    def forecast(self, last: _Belief, steps: int) -> _Belief:
        """In the user's units, μ takes up what the field's mean would lose."""
        kept, offset = np.linalg.matrix_power(self.memory, steps), last.offset
        mean = kept @ last.mean
        if self.problem.standardise:
            offset += float(np.mean(self.patterns @ (last.mean - mean)))
        covariance = kept @ (last.covariance - self.identity) @ kept + self.identity
        return _Belief(offset, mean, covariance)

    def rest(self, rows: Indices, columns: Indices) -> Floats:
        """Give R between two lists of sensors. Leading axes hold further lists."""
        if self._learned is None:
            places = self.problem.positions
            whole = self.problem.kernel.in_space(distances(places[rows], places[columns]))
        else:
            whole = self._learned[rows[..., None], columns[..., None, :]]
        return whole - self.patterns[rows] @ self.patterns[columns].mT

    def rest_variances(self) -> Floats:
        """Give each sensor's variance of r."""
        whole = 1 if self._learned is None else self._learned.diagonal() + self.nugget
        variances: Floats = whole - np.einsum("nq,nq->n", self.patterns, self.patterns)
        return variances

    def precisions(self, sampled: Set[int]) -> tuple[Indices, Floats]:
        """Give the sampled sensors in a row for each block, and R⁻¹ of each row. −1 pads a row."""
        keys = np.array(sorted(sampled), np.int64)
        blocks = self._block_of[self._keys.searchsorted(keys)]
        _, counts = np.unique(blocks, return_counts=True)
        used = np.arange(counts.max(initial=0)) < counts[:, None]
        sensors = np.full(used.shape, -1)
        sensors[used] = keys[blocks.argsort(kind="stable")] % self.problem.sensors
        pairs = used[:, None] & used[..., None]
        rests = self.rest(sensors, sensors) * pairs + self.noise * np.eye(used.shape[1])
        return sensors, np.linalg.inv(rests) * pairs

    def information(self, sampled: Set[int]) -> Floats:
        """Give Λ."""
        sensors, precisions = self.precisions(sampled)
        rows = self.patterns[sensors]
        return np.tensordot(rows, precisions @ rows, ((0, 1), (0, 1)))


def _blocks(problem: Problem, own: Indices) -> list[Indices]:
    most = _BLOCK_SAMPLES * max(len(own) // problem.measurements, 1)
    parts = median_splits(problem.positions[own], lambda part: len(part) <= most)
    return [np.sort(own[part]) for part in parts]


class _Quantiser:
    """Turns η into whole numbers q and back, for both ends of a link.

    Each entry of z is sent as its distance from what the entries before it predict, so z ≈ Δσ U q
    for the unit Cholesky factor U of Cov z = LᵀPL − I. Most of q is then 0. The receiver rounds
    nothing, so another numerical library changes what it reads only in the last bits.
    """

    def __init__(self, model: _Model, belief: _Belief, precision: Floats) -> None:
        """`precision` is P⁻¹ + Λ."""
        self._step, low = model.step, np.linalg.cholesky(precision)
        spread = low.T @ belief.covariance @ low
        noise = model.step**2 / 12 + 1e-9 * spread.max()
        factor = np.linalg.cholesky(spread + (noise - 1) * model.identity)
        self._low, self._columns = low, (factor / factor.diagonal()).T.copy()

    def codes(self, news: Floats, scale: float) -> list[int]:
        left, codes = np.linalg.solve(self._low, news) / (self._step * scale), []
        if not (abs(left) < 2.0 ** (code.LONGEST_NUMBER - 10)).all():
            raise DivergedError
        for place, column in enumerate(self._columns):
            # Rounding a little towards 0 saves more bits than it adds error.
            exact = left.item(place)
            codes.append(whole := int(exact + math.copysign(0.4, exact)))
            if whole:
                left -= whole * column
        return codes

    def news(self, codes: Sequence[int], scale: float) -> Floats:
        return np.asarray(self._low @ (self._step * scale * np.array(codes, float) @ self._columns))


class _Message(NamedTuple):
    """What a subtree sends up, or the root down.

    Attributes:
        sampled: The keys of its samples.
        level: On the way up, 2 log₂ of its first misfit. On the way down, the change of σ's level.
        excess: 2 log₂ of its second misfit over its first.
        codes: q.
        payload: These as they travel.
    """

    sampled: Set[int]
    level: int
    excess: int
    codes: list[int]
    payload: bytes


class _Step:
    """One step in one cache."""

    def __init__(self, model: _Model, task: Task, step: int, forecast: _Belief) -> None:
        problem, self._tree = model.problem, branches(task.graph)
        self._model, self._state, self._step, self._forecast = model, task.state, step, forecast
        self._branch, self._caches = self._tree[task.cache], task.graph.caches
        self._precision = np.linalg.inv(forecast.covariance)
        plan, blank, size = problem.sample_plan, np.zeros((1, problem.sensors)), problem.sensors
        self._planned = {c: c * size + plan.samples(c, step, blank).entries for c in self._caches}

        steps, sensors = np.divmod(task.samples.entries, size)
        now, readings = steps == step - task.start, np.zeros(size + 1)
        self._sampled = set((task.cache * size + sensors[now]).tolist())
        readings[sensors[now]] = task.samples.values[now] - forecast.offset
        self._sensors, self._inverse = model.precisions(self._sampled)
        self._rows, self._values = model.patterns[self._sensors], readings[self._sensors]

    def share(self) -> Generator[Exchange | Busy, Any, _Belief]:
        """Send the reconstruction up, pass the root's down, and give the belief after it."""
        model, state, branch, forecast = self._model, self._state, self._branch, self._forecast
        weighted, residuals = self._inverse @ self._rows, self._values - self._rows @ forecast.mean
        precision = self._precision + np.tensordot(self._rows, weighted, ((0, 1), (0, 1)))
        news, sampled = np.tensordot(residuals, weighted, 2), set(self._sampled)
        misfits = np.array(state["misfits"])
        # Every cache takes part in every round, so that all count them alike.
        for depth in range(branch.height, branch.depth, -1):
            children = branch.children if depth == branch.depth + 1 else []
            expect = {each: partial(self._read, self._tree[each].caches) for each in children}
            for child, heard in (yield Exchange({}, expect)).items():
                theirs = model.information(heard.sampled)
                quantiser = _Quantiser(model, forecast, self._precision + theirs)
                news += quantiser.news(heard.codes, _scale(state))
                precision, sampled = precision + theirs, sampled | heard.sampled
                logs = np.cumsum([heard.level, heard.excess]) / 2
                misfits += len(self._tree[child].caches) * 2**logs
                yield Busy()
        near, far = (misfits / len(branch.caches)).clip(2.0**-8, 2.0**90).tolist()
        change = 0 if branch.parents else round(4 * math.log2(_adapted(near, state["gain"])))
        codes = _Quantiser(model, forecast, precision).codes(news, _scale(state, change))
        level = round(2 * math.log2(near)) if branch.parents else change
        message = self._message(sampled, level, round(2 * math.log2(far / near)), codes)
        for parent in branch.parents:
            yield Exchange({parent: message.payload}, {})
            for _ in range(2 * branch.depth - 2):
                yield Exchange({}, {})
            message = (yield Exchange({}, {parent: partial(self._read, self._caches)}))[parent]
        for depth in range(branch.depth, branch.height):
            children = branch.children if depth == branch.depth else []
            yield Exchange(dict.fromkeys(children, message.payload), {})
        return self._updated(message)

    def _updated(self, total: _Message) -> _Belief:
        state, forecast, count = self._state, self._forecast, len(total.sampled)
        state["level"] += total.level
        settled = state["age"] >= _SETTLING_STEPS
        state["peak"] = max(state["level"], state["peak"]) if settled else state["level"]
        # σ leaps after a wild reading, or else falls far, if that was among the first.
        if settled and max(total.level, state["peak"] - state["level"]) >= _WILD_LEVELS:
            state["wild_at"] = min(state["wild_at"], self._step - 1)
        # A running geometric mean of how much worse the other caches predict a cache's samples.
        state["shortfall"] *= 2 ** (0.1 * total.excess) / state["shortfall"] ** 0.2
        precision = self._precision + self._model.information(total.sampled)
        news = _Quantiser(self._model, forecast, precision).news(total.codes, _scale(state))
        covariance = np.linalg.inv(precision)
        covariance = (covariance + covariance.T) / 2
        belief = _Belief(forecast.offset, forecast.mean + covariance @ news, covariance)
        # This step's misfits go up with the next one's codes, and then have this weight in σ.
        state["age"] += count > 0
        gain = max(1 / state["age"], min(count / (count + _SCALE_SAMPLES), 0.5)) if count else 0.0
        state.update(sampled=sorted(total.sampled), gain=gain, misfits=self._misfits(belief))
        return belief

    def _misfits(self, belief: _Belief) -> list[float]:
        """Predict each own sample from all others, with r as this cache can, and then without it.

        Give the mean squared errors of both, over the variance that the first should have.
        With G = R⁻¹H and the residuals e, its errors are (R⁻¹e)ⱼ / dⱼ, for d = diag(R⁻¹ − GPGᵀ).
        """
        model, used = self._model, self._sensors >= 0
        if not used.any():
            return [1.0, 1.0]
        residuals = (self._values - self._rows @ belief.mean) / _scale(self._state)
        weighted = self._inverse @ self._rows
        gains = weighted @ belief.covariance
        known = (gains * weighted).sum(axis=2)[used]
        left = self._inverse.diagonal(axis1=1, axis2=2)[used] - known
        near = (self._inverse @ residuals[..., None])[used, 0] / left
        far = residuals[used] + (gains * self._rows).sum(axis=2)[used] * near
        expected = 1 / left + model.nugget - model.noise + model.rounding * known / left**2
        misfits = [float(np.mean(errors**2 / expected)) for errors in (near, far)]
        if not np.isfinite(misfits).all():
            raise DivergedError
        return misfits

    def _set_code(self, caches: Sequence[int]) -> code.SetCode:
        problem = self._model.problem
        pool = np.concatenate([c * problem.sensors + problem.coverage[c] for c in caches])
        planned = np.concatenate([self._planned[cache] for cache in caches])
        return code.SetCode(pool.tolist(), set(planned.tolist()), self._state["sampled"])

    def _message(self, sampled: Set[int], level: int, excess: int, codes: list[int]) -> _Message:
        bits = self._set_code(self._branch.caches).write(sampled)
        bits += code.rice(code.unsigned(level), 1) + code.rice(code.unsigned(excess), 0)
        bits += code.write_sparse(codes)
        return _Message(sampled, level, excess, codes, code.to_payload(bits))

    def _read(self, caches: Sequence[int], payload: bytes) -> _Message:
        reader, anchors = code.Reader(payload), len(self._model.identity)
        sampled = self._set_code(caches).read(reader)
        level, excess = code.signed(reader.rice(1)), code.signed(reader.rice(0))
        if max(abs(level), abs(excess)) > _LARGEST_CHANGE:
            raise MalformedError("its scale is out of range")
        return _Message(sampled, level, excess, code.read_sparse(reader, anchors), payload)


def _scale(state: Mapping[str, Any], change: int = 0) -> float:
    """σ changes by whole levels, so that all hosts agree on it."""
    return float(state["unit"] * 2 ** ((state["level"] + change) / 8))


def _adapted(misfit: float, gain: float) -> float:
    """The factor on σ². It rises as a running mean does, and falls as a geometric one, sooner."""
    return 1 - gain + gain * misfit if misfit > 1 else float(misfit**gain)


def _start(problem: Problem, task: Task, anchors: int) -> Generator[Exchange | Busy, Any, None]:
    """Begin anew at this window, from the range of its samples. With none, go on forecasting."""
    values = task.samples.values
    if problem.standardise:
        # When sensors change, live caches choose Q by themselves, and may round it differently.
        anchors = int((yield from share_extremes(task, np.array([anchors])))[0])
    elif len(values):
        # μ stays 0, so only the samples' size matters.
        values = np.ldexp([-1.0, 1.0], np.frexp(abs(values).max())[1])
    both = yield from share_extremes(task, values)
    task.state["agreed"] = bool(both)
    if both:
        offset, unit = both[0] / 2 + both[1] / 2, both[1] / 4 - both[0] / 4
        prior = [offset, np.zeros(anchors), np.eye(anchors)]
        task.state.update(format=_FORMAT, next=task.start, steps=[prior], sampled=[], shortfall=1.0)
        task.state.update(unit=unit or abs(offset) or 1.0, level=_FIRST_LEVEL, peak=_FIRST_LEVEL)
        task.state.update(age=0, wild_at=math.inf, gain=0.0, misfits=[1.0, 1.0])


def _estimate(model: _Model, task: Task) -> Generator[Busy, Any, tuple[Floats, Floats]]:
    """Give the window and its error bars: c by the RTS smoother, and r by kriging."""
    problem, state, patterns = model.problem, task.state, model.patterns
    field, variances = np.empty((2, problem.window, problem.sensors))
    # The variances are most of the work, and single precision is twice as quick.
    later, singles = None, patterns.astype(np.float32)
    for row, belief in reversed([*enumerate(_Belief(*each) for each in state["steps"])]):
        offset, mean, covariance = belief
        if later:
            forecast = model.forecast(belief, 1)
            gain = np.linalg.solve(forecast.covariance, model.memory @ covariance).T
            mean = mean + gain @ (later[0] - forecast.mean)
            covariance = covariance + gain @ (later[1] - forecast.covariance) @ gain.T
        later, field[row] = (mean, covariance), offset + patterns @ mean
        variances[row] = np.einsum("nq,nq->n", singles @ covariance.astype(np.float32), singles)
        yield Busy()
    steps, sensors = np.divmod(task.samples.entries, problem.sensors)
    residuals = task.samples.values - field[steps, sensors]
    in_time = problem.kernel.in_time(problem.window)
    for block in model.blocks[task.cache]:
        for span in np.array_split(np.arange(problem.window), -(-problem.window // _BLOCK_STEPS)):
            own = np.isin(sensors, block) & np.isin(steps, span)
            rest = model.rest(sensors[own], block) + model.nugget * (sensors[own, None] == block)
            among = rest[:, block.searchsorted(sensors[own])] * in_time[steps[own]][:, steps[own]]
            weights = np.linalg.solve(among, residuals[own])
            field[np.ix_(span, block)] += in_time[np.ix_(span, steps[own])] * weights @ rest
            yield Busy()
    variances = (1 + model.rounding) * variances + model.rest_variances()
    variances[steps, sensors] = 0
    # The cache's own latest errors are not in σ yet.
    factor = 1 + state["gain"] * (state["misfits"][0] - 1)
    return field.ravel(), _scale(state) * np.sqrt(factor * np.maximum(variances, 0)).ravel()
