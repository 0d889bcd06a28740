"""The methods that compute a warp matrix.

Each returns a (cepstra, cepstra) matrix on plain cepstra: the orthonormal DCT of the log filter energies, with no
lifter and no energy in place of C0. An affine method adds an offset column.
"""

from . import claes, ife_linear, index_mapping, pitz_ney, umesh, warped_idct

METHODS = {
    "warped-idct": warped_idct.matrix,
    "pitz-ney": pitz_ney.matrix,
    "index-mapping": index_mapping.matrix,
    "claes": claes.matrix,
    "umesh": umesh.matrix,
    "ife-linear": ife_linear.matrix,
}
