from contextlib import nullcontext


class Device(nullcontext):
    """The only one."""

    id = 0

    def __init__(self, device=None):
        super().__init__(self)

    def __eq__(self, other):
        return isinstance(other, Device)

    def __hash__(self):
        return self.id

    def __repr__(self):
        return "<CUDA Device 0>"
