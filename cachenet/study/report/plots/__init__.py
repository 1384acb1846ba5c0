"""Plots, each a function that gives a matplotlib figure."""
