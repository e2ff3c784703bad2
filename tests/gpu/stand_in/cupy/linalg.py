import numpy as _np

from ._array import kernel as _kernel

_KERNELS = {
    name: _kernel(f"cupy.linalg.{name}", getattr(_np.linalg, name))
    for name in ["cholesky", "eigh", "inv", "lstsq", "norm", "solve"]
}
globals().update(_KERNELS)
__all__ = list(_KERNELS)
