"""How the processes of a run collect and give back memory."""

import gc


def collect_rarely() -> None:
    """At its usual rate, it takes a fifth of the time of large imports, and finds nothing."""
    gc.set_threshold(100_000)


def keep_freed_memory() -> None:
    """Spare each pass and each long message the page faults of its temporaries.

    The C library returns freed memory to the system, unless it has seen a larger block freed.
    """
    import numpy as np  # late, since `rayrbc --help` loads this module

    np.empty(32 * 10**6, np.uint8)
