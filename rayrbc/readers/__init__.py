"""Read matrices, vectors, samples and images. A file's format is recognised from its content."""

from rayrbc.readers.images import read_image
from rayrbc.readers.matrices import read_matrix, read_vector
from rayrbc.readers.samples import Samples, read_samples

__all__ = ["Samples", "read_image", "read_matrix", "read_samples", "read_vector"]
