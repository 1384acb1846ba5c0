"""The decisions of a live network, whose readings and fields stay in its caches.

A field is a function of the readings, the changes of sensors and the closed steps. All three only
grow, so any two caches can merge theirs. Whoever is in reach therefore solves each step at once,
from what they hold, and each cache notes who took part. When more turns up, be it a cache that was
away or a late reading, the steps that it touches are stale, and are solved again from a checkpoint.
That *repair* gives way to the present step, and ends with the fields of an undisturbed run.

    design     what a network is, and its sensors as they change
    messages   what the parties say to each other
    party      what every party knows and asks for, and the store that it is given
    history    which steps to solve, to solve again, or to copy
    past       a cache's past on its disk
    node       who leads, and when a cache takes over
    following  the orders that a cache follows
    leading    the leader's work: review, solve, repair, report
    stepping   one step, as the leader sees it
"""
