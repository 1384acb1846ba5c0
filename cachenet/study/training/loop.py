"""Adam on the unfolded network, within a budget, keeping the weights that validate best."""

import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import optax

from cachenet.errors import RunError
from cachenet.methods.deep.fit import purpose_of, training_command
from cachenet.methods.deep.model import Model, Record, Training
from cachenet.methods.deep.weights import CSNET_LEARNS, admm_start, codec_start
from cachenet.study.training.checkpoint import Snapshot
from cachenet.study.training.examples import Batch, recorded_examples, synthetic_examples
from cachenet.study.training.limits import check_trainable, sizes_of
from cachenet.study.training.network import Parameters, Unfolded
from cachenet.study.training.recipe import Recipe
from cachenet.version import __version__

if TYPE_CHECKING:
    from cachenet.sim.scenario.experiment import Experiment

VALIDATE_EVERY = 100
_VALIDATION_BATCHES, _VALIDATION_BATCH = 4, 64
_TRAINING, _VALIDATION, _CODEC = range(3)
"""Independent random streams under one seed."""

Report = Callable[[float, Snapshot], None]
"""Is told after each update what share of the budget is spent."""


class Trainer:
    """Making one checks the input and builds the untrained model; `run` trains it."""

    def __init__(self, experiment: "Experiment", recipe: Recipe) -> None:
        self._began = time.monotonic()
        scenario, job, dataset = experiment.scenario, experiment.job, experiment.dataset
        check_trainable(experiment, recipe)
        if not dataset.synthetic:
            recipe = replace(recipe, until=recipe.until or len(dataset.readings) // 2)
        self._experiment, self.recipe = experiment, recipe
        self._encoded = recipe.architecture.messages != "anchors"
        seen = 0
        if recipe.until is None:
            self._examples, held_out = synthetic_examples(experiment)
        else:
            self._examples, held_out = recorded_examples(experiment, recipe.until)
            seen = max(recipe.until, scenario.history if isinstance(scenario.history, int) else 0)
        self._purpose = purpose_of(scenario.for_methods(), job.problem, job.graph, dataset, seen)
        self._validation = [
            held_out.batch(_VALIDATION_BATCH, (_VALIDATION, number), self._encoded)
            for number in range(_VALIDATION_BATCHES)
        ]
        self._basis = [job.problem.prior.basis.time, *job.problem.prior.basis.space]
        self._network = Unfolded(job.graph, self._basis)
        self._errors = jax.jit(self._network.errors)
        self._update = jax.jit(self._adam_step, donate_argnums=(0, 1))
        self._adam = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))
        self._start = self._untrained()
        self.state = Snapshot(self._start, self._adam.init(self._start), self._start)

    def resume(self, checkpoint: Path) -> None:
        self.state.restore(checkpoint, self._identity())
        self._began -= self.state.seconds

    def run(self, checkpoint: Path | None = None, report: Report = lambda *_: None) -> Model:
        """Batches depend on the seed and the update alone, so a resumed run ends the same."""
        state, schedule = self.state, self.recipe.schedule
        if not state.updates:
            state.untrained_error = state.best_error = self._validation_error()
            self._save(checkpoint)
        start = jax.device_put(self._start)
        share = self._share() if state.updates else 0.0
        while share < 1:
            key = (_TRAINING, state.updates, self._experiment.scenario.seed)
            batch = self._examples.batch(schedule.batch, key, self._encoded)
            factor = schedule.rate_factor(share)
            updated = self._update(state.parameters, state.adam, start, batch, factor)
            state.parameters, state.adam = updated
            # JAX would otherwise queue updates ahead of the clock.
            state.parameters["stages"]["keep"].block_until_ready()
            state.updates += 1
            share = self._share()
            if share == 1 or state.updates % VALIDATE_EVERY == 0:
                if (error := self._validation_error()) < state.best_error:
                    state.best, state.best_error = jax.tree.map(np.array, state.parameters), error
                self._save(checkpoint)
            report(share, state)
        return self.model()

    def model(self) -> Model:
        """The best so far."""
        state, recipe, scenario = self.state, self.recipe, self._experiment.scenario
        training = Training(
            command=training_command(
                scenario.for_methods(), [*recipe.options(), "--seed", str(scenario.seed)]
            ),
            cachenet=__version__,
            schedule=recipe.schedule.by_name() | {"updates": state.updates},
            updates=state.updates,
            seconds=round(state.seconds, 1),
            untrained_error=state.untrained_error,
            validation_error=state.best_error,
        )
        record = Record(architecture=recipe.architecture, purpose=self._purpose, training=training)
        return Model(record, dict(state.best["stages"]), dict(state.best["codec"]), self._basis)

    def _untrained(self) -> Parameters:
        scenario, prior = self._experiment.scenario, self._experiment.job.problem.prior
        architecture, sizes = self.recipe.architecture, sizes_of(self._experiment)
        windows = self._examples.batch(256, (_CODEC, scenario.seed), encoded=True).truth
        return {
            "stages": admm_start(
                architecture.stage_shapes(*sizes), prior, scenario.for_methods().rho
            ),
            "codec": codec_start(architecture.codec_shapes(*sizes), prior, windows, scenario.seed),
        }

    def _adam_step(
        self, parameters: Parameters, adam: Any, start: Parameters, batch: Batch, factor: float
    ) -> tuple[Parameters, Any]:
        gradient = jax.grad(self._network.loss)(parameters, start, batch, self.recipe.schedule)
        direction, adam = self._adam.update(gradient, adam)
        return {
            part: {
                name: values - factor * self._rate(part, name) * direction[part][name]
                for name, values in weights.items()
            }
            for part, weights in parameters.items()
        }, adam

    def _rate(self, part: str, name: str) -> float:
        schedule = self.recipe.schedule
        if part == "codec":
            return schedule.codec_rate
        if self.recipe.architecture.layers == "csnet" and name not in CSNET_LEARNS:
            return 0.0
        return schedule.dense_rate if name.startswith("dense") else schedule.rate

    def _share(self) -> float:
        """Of whichever budget is nearer its end. Set-up shortens the schedule, but skips none."""
        state = self.state
        state.seconds = time.monotonic() - self._began
        state.setup_seconds = state.setup_seconds or state.seconds
        available = 60 * (self.recipe.minutes or math.inf) - state.setup_seconds
        of_time = (state.seconds - state.setup_seconds) / available if available > 0 else 1.0
        return min(max(state.updates / self.recipe.max_updates, of_time), 1.0)

    def _validation_error(self) -> float:
        errors = [self._errors(self.state.parameters, batch)[-1] for batch in self._validation]
        if not math.isfinite(error := float(np.mean(errors))):
            raise RunError(
                f"training diverged within {self.state.updates} updates: "
                "try another --seed, or --set standardise=true"
            )
        return error

    def _save(self, checkpoint: Path | None) -> None:
        if checkpoint:
            self.state.save(checkpoint, self._identity())

    def _identity(self) -> str:
        """The budget is left out, so that a resumed run may have another."""
        scenario, recipe = self._experiment.scenario, self.recipe
        # Checkpoints hold the digest of this text, so its names must not follow those of the code.
        groups: dict[str, Any] = {
            "Purpose": list(self._purpose),
            "Architecture": zip(("messages", "layers", "stages"), recipe.architecture, strict=True),
            "Schedule": recipe.schedule.by_name().items(),
        }
        parts = [
            f"{group}({', '.join(f'{name}={value!r}' for name, value in pairs)})"
            for group, pairs in groups.items()
        ]
        text = f"({', '.join(parts)}, {scenario.seed!r}, {scenario.for_methods().rho!r})"
        return hashlib.sha256(text.encode()).hexdigest()
