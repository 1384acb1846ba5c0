"""Every decision of a network, with no socket, clock, thread or file. Begin with `node.py`."""
