"""What a run's messages cost on a radio: packets, airtime, delay, energy and battery life.

Nothing here does I/O or reads a clock. docs/radio.md states the rules and the figures' sources.
"""
