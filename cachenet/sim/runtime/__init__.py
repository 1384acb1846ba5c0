"""The two drivers: processes that talk over ZeroMQ, and the same methods stepped inline."""
