"""From a scenario to results: scores, run folders, comparisons, sweeps and reports."""
