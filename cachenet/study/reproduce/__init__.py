"""The paper's experiments, and its claims held against what they measure."""
