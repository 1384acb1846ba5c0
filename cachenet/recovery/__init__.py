"""Priors and methods: mathematics only, with no sockets and no clocks."""
