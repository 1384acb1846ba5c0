"""Caches on other machines, started over ssh."""
