"""The fault campaign: `python -m tests.campaign --help`. docs/architecture.md describes it."""
