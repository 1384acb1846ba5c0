"""The simulator: it runs a method on a network of caches, and counts every byte.

deploy     Compose files, and the launch over ssh
scenario   puts all settings together, and prepares a run
runtime    processes and sockets, and the inline backend
node       the core: every decision of a party, with no I/O
radio      what the counted messages would cost on a radio
protocol   messages, resending, the channel and the ledger
"""
