from contextlib import nullcontext


class Stream(nullcontext):
    """All work is done at once, so there is nothing to order."""

    ptr = 0

    def __init__(self, non_blocking=False):
        super().__init__(self)


def get_current_stream():
    return Stream()
