"""The paper's last two figures, at the smallest size."""

import pytest

from cachenet.methods.deep.model import write_model
from cachenet.study.reproduce import learned
from tests.helpers import rows_of
from tests.methods.deep.models import run, trainer_for


@pytest.mark.system
def test_untrained_models_do_not_bear_the_paper_out(tmp_path, monkeypatch):
    smallest = {"BY_STAGE": [(10, 800)], "BY_LENGTH": [(10, 800)], "ROUNDS": [10], "DEPLOYMENTS": 1}
    for name, value in smallest.items():
        monkeypatch.setattr(learned, name, value)
    models = {
        "li": ("linear", "compact"),
        "ae": ("autoencoder", "compact"),
        "csnet": ("anchors", "csnet"),
    }
    for name, architecture in models.items():
        trainer = trainer_for(learned.NETWORK | {"anchors": 10}, *architecture, stages=10)
        write_model(tmp_path / f"{name}-q10-length800.npz", trainer.model())

    claims = learned.reproduce_learned(tmp_path, minutes=1, seed=0)

    assert not any(claim.holds for claim in claims[:3])
    assert all("0 to 0 updates" in claim.criterion for claim in claims)
    rows = rows_of(tmp_path / "deep-stages.csv")
    tenth = {row["curve"]: float(row["nmse"]) for row in rows if row["stage"] == "10"}
    ten_rounds = learned.NETWORK | {"anchors": 10, "windows": 3, "stride": 60, "max_rounds": 10}
    for curve, changes in (("CoSR-AA", 10), ("ADMM-CSNet", 0)):
        admm = run(**ten_rounds, max_rho_changes=changes)
        assert tenth[curve] == pytest.approx(admm.summary["nmse"], abs=1e-6)
    for name in ("deep-stages", "deep-correlation"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_claim_fails_at_one_bad_length():
    by_stage = [{"curve": learned.LI, "stage": 9, "nmse": 0.01}]
    errors = {learned.ADMM: (9, 9), learned.CSNET: (4, 2), learned.LI: (3, 1), learned.AE: (1, 3)}
    by_length = [
        {"curve": curve, "correlation_length": length, "nmse": nmse}
        for curve, both in errors.items()
        for length, nmse in zip((400, 800), both, strict=True)
    ]
    claims = learned.learned_claims(by_stage, by_length, "")
    assert [claim.statement for claim in claims if not claim.holds] == [
        "Deep CoSR-AA-AE beats ADMM-CSNet at every correlation length"
    ]
