import numpy as _np

from ._array import kernel as _kernel

dot = _kernel("cupy.cublas.dot", _np.dot)
__all__ = ["dot"]
