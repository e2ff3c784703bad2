"""Matrices that are known only by their products: a blur, a user's operator, or a device's copy."""

import copy
from typing import Any, NoReturn, Self

import numpy as np
import scipy.fft

from rayrbc.core.arrays import Array, Device, Matrix, Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.linalg.columns import Columns, ColumnSource
from rayrbc.linalg.projections import Projections

ONLY_PRODUCTS = (
    "This problem is known only by products with its whole matrix, so it runs as one block, with "
    "projected_cg. Leave out algorithm and problem.blocks."
)


class Implicit(Columns):
    """Columns that cannot be taken apart. Their products take the arrays of `device`."""

    device = Device()

    def on_device(self, device: Device) -> Self:
        if device is self.device:
            return self
        moved = copy.copy(self)
        moved.device = device
        return moved

    def part(self, span: slice) -> Self:
        if span.stop - span.start < self.shape[1]:
            raise InputError(ONLY_PRODUCTS)
        return copy.copy(self)

    def select(self, which: object) -> NoReturn:
        raise InputError(ONLY_PRODUCTS)


class Blur(Implicit):
    """Convolution by FFT, of an array of this `size` that is zero outside.

    The function is centred on its entry `shape // 2`, unless the result is to be `full`.
    """

    defined_by = ("psf", "size")
    _spectra: tuple[Array, Array] | None  # for `apply` and for `adjoint`

    def __init__(self, psf: Matrix, size: tuple[int, ...], full: bool = False) -> None:
        self.psf, self.size, self._spectra = psf, size, None
        reach = [length - 1 if full else length // 2 for length in psf.shape]
        self._axes = tuple(at for at, length in enumerate(psf.shape) if length > 1) or (0,)
        self._lengths = tuple(
            scipy.fft.next_fast_len(max(size[at] + reach[at], psf.shape[at]), real=True)
            for at in self._axes
        )
        self._centre = [0 if full else -reach[at] for at in self._axes]
        self._blurred = tuple(np.add(size, reach).tolist()) if full else size
        self.shape = (int(np.prod(self._blurred)), int(np.prod(size)))
        self.entries = 100 * self.shape[0]  # which would take about as long

    def on_device(self, device: Device) -> Self:
        if (moved := super().on_device(device)) is not self:
            moved._spectra = None
        return moved

    def apply(self, x: Array) -> Array:
        return self._filtered(x, self.size, self._blurred, False)

    def adjoint(self, u: Array) -> Array:
        return self._filtered(u, self._blurred, self.size, True)

    def _filtered(
        self, flat: Array, given: tuple[int, ...], wanted: tuple[int, ...], mirrored: bool
    ) -> Array:
        xp = self.device.xp
        fft: Any = scipy.fft if self.device.on_host else xp.fft
        options: dict[str, Any] = {"s": self._lengths, "axes": self._axes}
        if self.device.on_host:
            options["workers"] = self.threads
        if self._spectra is None:
            spectrum = fft.rfftn(self._centred(), norm="forward", **options)
            self._spectra = spectrum, xp.conj(spectrum)
        transform = fft.rfftn(xp.reshape(flat, given), **options)
        transform *= self._spectra[mirrored]  # which holds the inverse's factor too
        blurred = fft.irfftn(transform, norm="forward", **options)
        return xp.reshape(blurred[tuple(map(slice, wanted))], (-1,))

    def _centred(self) -> Array:
        """The function, as long as the transforms are, around its first entry."""
        xp, psf, shape = self.device.xp, self.device.put(self.psf), list(self.psf.shape)
        for axis, length in zip(self._axes, self._lengths, strict=True):
            shape[axis] = length
        padded = xp.zeros(tuple(shape), dtype=xp.float64, device=psf.device)
        padded[tuple(map(slice, self.psf.shape))] = psf
        return xp.roll(padded, tuple(self._centre), axis=self._axes)


class OnDevice(Implicit):
    """A dense or sparse matrix of a device, given by its transpose."""

    def __init__(self, transpose: Array, device: Device) -> None:
        self.device, self.shape = device, transpose.shape[::-1]
        self._matrix, self._transpose = device.transposed(transpose), transpose

    def apply(self, x: Array) -> Array:
        return self._matrix @ x

    def adjoint(self, u: Array) -> Array:
        return self._transpose @ u


def for_products(source: ColumnSource, device: Device) -> Columns:
    """Columns whose `apply` and `adjoint` take the arrays of a device."""
    if isinstance(source, Implicit):
        return source.on_device(device)
    if device.on_host:
        return source.built()
    if isinstance(source, Projections):
        return OnDevice(source.transpose_on(device), device)
    return OnDevice(device.put(source.built().select(slice(None)).T), device)


class Foreign(Implicit):
    """A `LinearOperator` of SciPy or PyLops, which computes on the host."""

    defined_by = ("shape", "signature")

    def __init__(self, operator: Any) -> None:
        self.operator, self.shape = operator, (int(operator.shape[0]), int(operator.shape[1]))
        self.entries = 100 * max(self.shape)
        rng = np.random.default_rng(0)
        x, u = rng.random(self.shape[1]), rng.random(self.shape[0])
        try:
            forth, back = self.apply(x), self.adjoint(u)
        except NotImplementedError as error:
            raise InputError("The operator needs both matvec and rmatvec.") from error
        self.signature = f"{u @ forth:.5g}"  # coarse, so that other processors agree
        if min(forth.min(), 0) < -1e-6 * forth.max() or min(back.min(), 0) < -1e-6 * back.max():
            raise InputError("The operator must be non-negative, but has negative entries.")
        if abs(u @ forth - x @ back) > 1e-6 * (u @ forth):
            raise InputError(
                f"The operator's rmatvec is not the adjoint of its matvec: u·Ax is {u @ forth:.7g}"
                f", but x·Aᵀu is {x @ back:.7g}."
            )

    @staticmethod
    def fits(candidate: object) -> bool:
        return all(hasattr(candidate, name) for name in ("matvec", "rmatvec", "shape"))

    def apply(self, x: Array) -> Array:
        return self._product("matvec", x, self.shape[0])

    def adjoint(self, u: Array) -> Array:
        return self._product("rmatvec", u, self.shape[1])

    def _product(self, name: str, vector: Array, length: int) -> Array:
        """The operator may change or keep what it gets and what it returns."""
        found = getattr(self.operator, name)(self.device.get(vector).copy())
        checked: Vector = as_vector(f"The operator's {name}", np.ravel(found), length)
        return self.device.put(checked.copy())
