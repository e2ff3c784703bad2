"""Python's garbage collector, in the processes that are rayrbc's own."""

import gc


def collect_rarely() -> None:
    """At its usual rate, it takes a fifth of the time of large imports, and finds nothing."""
    gc.set_threshold(100_000)
