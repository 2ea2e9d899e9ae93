"""Linear algebra for kernels. At a few rows, a call to LAPACK would cost more than the work."""

import numpy as np

from craft_stream.kernels import leaf

_MOST_SWEEPS = 30
_NEGLIGIBLE = 1e-12  # of the root of the product of an entry's two diagonal entries


@leaf(fastmath={"contract"})
def diagonalise(matrix, vectors):  # type: ignore[no-untyped-def]
    """Cyclic Jacobi (Golub and Van Loan, Matrix Computations, section 8.5), in place.

    The symmetric ``matrix`` becomes diagonal. The rows of ``vectors`` are turned along with it,
    so if they start as the identity they end as its eigenvectors.
    """
    size = len(matrix)
    for _ in range(_MOST_SWEEPS):
        has_turned = False
        for p in range(size):
            for q in range(p + 1, size):
                entry, first, second = matrix[p, q], matrix[p, p], matrix[q, q]
                if entry * entry <= _NEGLIGIBLE**2 * abs(first * second) + 1e-40:
                    continue
                has_turned = True
                gap = second - first
                tangent = 2 * entry / (gap + np.copysign(np.sqrt(gap**2 + 4 * entry**2), gap))
                cos = 1 / np.sqrt(1 + tangent**2)
                sin = cos * tangent
                for k in range(size):
                    left, right = matrix[p, k], matrix[q, k]
                    matrix[p, k] = matrix[k, p] = cos * left - sin * right
                    matrix[q, k] = matrix[k, q] = cos * right + sin * left
                matrix[p, p], matrix[q, q] = first - tangent * entry, second + tangent * entry
                matrix[p, q] = matrix[q, p] = 0.0
                for k in range(vectors.shape[1]):
                    left, right = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = (
                        cos * left - sin * right,
                        cos * right + sin * left,
                    )
        if not has_turned:
            break


@leaf()
def solve(matrix, vector):  # type: ignore[no-untyped-def]
    """Gaussian elimination with partial pivoting, in place. ``vector`` becomes the solution."""
    size = len(vector)
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            if abs(matrix[row, column]) > abs(matrix[pivot, column]):
                pivot = row
        vector[column], vector[pivot] = vector[pivot], vector[column]
        for b in range(column, size):
            matrix[column, b], matrix[pivot, b] = matrix[pivot, b], matrix[column, b]
        for row in range(column + 1, size):
            ratio = matrix[row, column] / matrix[column, column]
            vector[row] -= ratio * vector[column]
            for b in range(column, size):
                matrix[row, b] -= ratio * matrix[column, b]
    for row in range(size - 1, -1, -1):
        for b in range(row + 1, size):
            vector[row] -= matrix[row, b] * vector[b]
        vector[row] /= matrix[row, row]
