"""Studies with invented results, whose right reading is plain."""

from cachenet.study.legacy import upgraded_summary
from cachenet.study.plan import Point, Run, Study
from cachenet.study.results import Results


def invented(*points):
    """Each point has a `label`, its `values`, and its `errors` by seed. The rest is summary."""
    planned, summaries = [], {}
    for number, point in enumerate(map(dict, points)):
        label, values, errors = (point.pop(key) for key in ("label", "values", "errors"))
        planned.append(Point(label, values, {}))
        overhead, control = point.pop("overhead", 100), point.pop("control", 0)
        for seed, error in enumerate(errors):
            summary = {
                **{
                    "cachenet": "1",
                    "method": "m",
                    "status": "converged",
                    "windows": 1,
                    "rounds": 2,
                },
                **{"rmse": error, "field_rmse": error, "warnings": []},
                "bytes": {"overhead": overhead, "control": control},
                "data": {"unit": "°C", "synthetic": False},
            }
            summaries[Run(number, seed)] = upgraded_summary(summary | point, {})
    seeds = sorted({run.seed for run in summaries})
    return Results(Study(list(planned[0].values), seeds, planned, {"entry": []}), summaries)
