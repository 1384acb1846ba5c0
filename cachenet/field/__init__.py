"""The simulated world: readings, coverage, the cache graph, and what is sampled when."""
