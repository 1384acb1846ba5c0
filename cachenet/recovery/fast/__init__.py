"""The parts of `cosr-fast`. docs/cosr-fast.md describes the method."""
