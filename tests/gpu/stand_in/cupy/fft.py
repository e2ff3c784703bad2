import numpy as _np

from ._array import kernel as _kernel

_KERNELS = {
    name: _kernel(f"cupy.fft.{name}", getattr(_np.fft, name)) for name in ["irfftn", "rfftn"]
}
globals().update(_KERNELS)
__all__ = list(_KERNELS)
