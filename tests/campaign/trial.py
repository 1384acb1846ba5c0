"""One schedule from start to verdict."""

import tempfile
from pathlib import Path

from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder
from tests.campaign.audit import audit
from tests.campaign.play import Play
from tests.campaign.schedule import WINDOWS, draw_schedule
from tests.helpers import rows_of

_SECONDS_A_WINDOW = 0.12
"""The relays slow a run to this pace, so that it is still going when a party comes back."""


def trial(seed_and_number):
    """Gives (schedule, findings, counts, story). It needs a process of its own."""
    schedule = draw_schedule(*seed_and_number)
    experiment = prepare(build_scenario(schedule.settings | {"backend": "inline"}))
    with tempfile.TemporaryDirectory(prefix="cachenet-campaign-") as name:
        calm = Path(name, "calm")
        calm.mkdir()
        rounds = execute(experiment, RunFolder.create(calm, experiment, False))["rounds"]
        play = Play(schedule, Path(name), _SECONDS_A_WINDOW / (4 + 2 * rounds / WINDOWS))
        play.run()
        if not play.findings:
            play.findings += audit(experiment, play.out, calm, play.claims)
            statuses = [row["status"] for row in rows_of(play.out / "windows.csv")]
            play.counts["degraded windows"] = statuses.count("degraded")
            play.counts["windows"] = len(statuses)
            if schedule.harmless and "degraded" in statuses:
                play.findings.append("a fault of the coordinator alone cost a cache or a link")
    return schedule, play.findings, play.counts, play.story
