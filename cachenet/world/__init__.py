"""What is simulated: a field of readings, the sensors that take them, and the caches."""
