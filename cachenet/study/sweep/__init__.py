"""A grid of settings, each point run with several seeds. docs/measuring.md has the files."""
