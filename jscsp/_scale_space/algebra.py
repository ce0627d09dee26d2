"""Small linear algebra on fields, entry by entry, with finite gradients everywhere.

A vector is a list of arrays and a matrix a list of such rows: XLA fuses these, where a short
last axis would keep it from vectorising.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, namespace

Vector: TypeAlias = Sequence[jax.Array]
Matrix: TypeAlias = Sequence[Vector]

# Eigenvalues closer than this many rounding errors of the largest one count as equal.
_EQUAL_WITHIN = 8
_SWEEPS = 5  # of Jacobi's method, which converges quadratically; enough for 3 × 3 in float64


def total(terms: Iterable[jax.Array]) -> jax.Array:
    """The sum of the terms."""
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> jax.Array:
    """The inner product."""
    return total(x * y for x, y in zip(a, b, strict=True))


def safe_divide(numerator: AnyArray | float, denominator: AnyArray | float) -> Any:
    """The quotient, or 0 where the denominator is 0."""
    in_numpy = namespace(numerator, denominator) is np
    return (_quotient if in_numpy else _differentiable_quotient)(numerator, denominator)


def _quotient(numerator: AnyArray | float, denominator: AnyArray | float) -> Any:
    xp, zero = namespace(numerator, denominator), denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


_differentiable_quotient = jax.custom_jvp(_quotient)


@_differentiable_quotient.defjvp
def _quotient_rule(primals: Vector, tangents: Vector) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule squares the denominator, which may overflow or vanish.
    quotient = safe_divide(*primals)
    inverse = safe_divide(jnp.ones_like(primals[1]), primals[1])
    return quotient, (tangents[0] - quotient * tangents[1]) * inverse


def safe_sqrt(x: AnyArray | float) -> Any:
    """The square root, or 0 with a zero gradient where `x <= 0`."""
    xp = namespace(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def norm(vector: Vector) -> jax.Array:
    """The Euclidean length, without overflow or underflow in the squares."""
    largest = largest_size(vector)
    inverse = 1 / jnp.where(largest == 0, 1, largest)
    return largest * safe_sqrt(total((x * inverse) ** 2 for x in vector))


def largest_size(vector: Iterable[jax.Array]) -> jax.Array:
    """The largest absolute value among the components, without a gradient."""
    return functools.reduce(jnp.maximum, map(jnp.abs, lax.stop_gradient(list(vector))))


def unit(vector: Vector) -> list[jax.Array]:
    """The vector scaled to length 1; the zero vector stays zero."""
    length = norm(vector)
    return [safe_divide(x, length) for x in vector]


def determinant(matrix: Matrix) -> jax.Array:
    """The determinant by cofactor expansion, whose gradient exists at singular matrices too."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> jax.Array:
        row = matrix[len(columns) - 1]
        if len(columns) == 1:
            return row[columns[0]]
        return total(
            (-1) ** (len(columns) - 1 + k) * row[column] * minor(columns[:k] + columns[k + 1 :])
            for k, column in enumerate(columns)
        )

    return minor(tuple(range(len(matrix))))


def eigenvalues(matrix: Matrix) -> list[jax.Array]:
    """The eigenvalues of a symmetric matrix in increasing order; in closed form up to 3 × 3."""
    if len(matrix) == 1:
        return [matrix[0][0]]
    if len(matrix) == 2:
        (a, b), (_, c) = matrix
        mean, spread = (a + c) / 2, norm([(a - c) / 2, b])
        return [mean - spread, mean + spread]
    if len(matrix) == 3:
        return _eigenvalues_3d(matrix)
    return list(jnp.unstack(jnp.linalg.eigvalsh(as_array(matrix)), axis=-1))


def as_array(matrix: Matrix) -> jax.Array:
    """The matrix as one array, of shape `(..., D, D)`."""
    return jnp.stack([jnp.stack(row, -1) for row in matrix], -2)


def as_rows(matrix: jax.Array) -> list[list[jax.Array]]:
    """The inverse of `as_array`."""
    return [list(jnp.unstack(row, axis=-1)) for row in jnp.unstack(matrix, axis=-2)]


@jax.custom_jvp
def eigenvectors(matrix: Matrix) -> list[list[jax.Array]]:
    """The unit eigenvectors in the order of `eigenvalues`, each with its largest part positive."""
    if len(matrix) <= 3:
        vectors = _by_rotations(matrix)
    else:
        vectors = as_rows(jnp.linalg.eigh(as_array(matrix))[1].mT)

    def larger(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(b) > jnp.abs(a), b, a)

    return [[x * jnp.sign(functools.reduce(larger, v)) for x in v] for v in vectors]


@eigenvectors.defjvp
def _perturbed(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[list, list]:
    """dvⱼ = Σᵢ vᵢ (vᵢ · dA vⱼ) / (λⱼ - λᵢ), over the i whose eigenvalue differs from λⱼ."""
    vectors, values, changes = eigenvectors(*primals), eigenvalues(*primals), []
    rounding = _EQUAL_WITHIN * float(np.finfo(values[0].dtype).eps) * largest_size(values)
    for vector, value in zip(vectors, values, strict=True):
        moved = [dot(row, vector) for row in tangents[0]]
        gaps = [jnp.where(jnp.abs(value - other) > rounding, value - other, 0) for other in values]
        shares = [
            dot(v, moved) * safe_divide(jnp.ones_like(g), g)
            for v, g in zip(vectors, gaps, strict=True)
        ]
        changes.append([dot(shares, parts) for parts in zip(*vectors, strict=True)])
    return vectors, changes


def least_eigenvector_2d(matrix: Matrix) -> list[jax.Array]:
    """The unit eigenvector of the lesser eigenvalue, with a first component of at least 0."""
    (a, b), (_, c) = matrix
    cosine, sine = unit([c - a, -2 * b])  # of twice the eigenvector's angle θ
    # (1 + cos 2θ, sin 2θ) and (sin 2θ, 1 − cos 2θ) both lie along θ. Take the one that is longer.
    upright = cosine >= 0
    first = jnp.where(upright, 1 + cosine, jnp.abs(sine))
    second = jnp.where(upright, sine, jnp.where(sine < 0, cosine - 1, 1 - cosine))
    return unit([first, second])


def eigenvector_3d(matrix: Matrix, eigenvalue: jax.Array) -> list[jax.Array]:
    """The unit eigenvector of a simple eigenvalue; zero if it is a repeated one."""
    size = lax.stop_gradient(norm([entry for row in matrix for entry in row]))
    rows = [[safe_divide(entry, size) for entry in row] for row in _shifted(matrix, -eigenvalue)]
    # The rows of A − λI are normal to the eigenvector, so the cross product of any two lies along
    # it. The longest is the most accurate.
    crosses = [
        [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]
        for a, b in [(rows[1], rows[2]), (rows[2], rows[0]), (rows[0], rows[1])]
    ]
    best = crosses[0]
    for cross in crosses[1:]:
        longer = dot(cross, cross) > dot(best, best)
        best = [jnp.where(longer, new, old) for new, old in zip(cross, best, strict=True)]
    return unit(best)


def _by_rotations(matrix: Matrix) -> list[list[jax.Array]]:
    """The eigenvectors by Jacobi's method: each rotation clears one entry beside the diagonal."""
    axes, pairs = range(len(matrix)), list(itertools.combinations(range(len(matrix)), 2))

    def sweep(_: int, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        a, vectors = ([list(row) for row in each] for each in state)
        for p, q in pairs:
            half = a[q][q] / 2 - a[p][p] / 2
            length = norm([half, a[p][q]])
            tan = safe_divide(a[p][q], half + jnp.where(half < 0, -length, length))
            cos, shift = lax.rsqrt(1 + tan * tan), tan * a[p][q]
            a[p][p], a[q][q] = a[p][p] - shift, a[q][q] + shift
            a[p][q] = a[q][p] = 0 * shift
            for k in axes:
                first, second = vectors[p][k], vectors[q][k]
                vectors[p][k], vectors[q][k] = (
                    cos * (first - tan * second),
                    cos * (second + tan * first),
                )
                if k not in (p, q):
                    a[p][k], a[q][k] = (
                        cos * (a[p][k] - tan * a[q][k]),
                        cos * (a[q][k] + tan * a[p][k]),
                    )
                    a[k][p], a[k][q] = a[p][k], a[q][k]
        return a, vectors

    identity = [[0 * matrix[i][i] + int(i == j) for j in axes] for i in axes]
    start = [list(row) for row in matrix], identity
    a, vectors = lax.fori_loop(0, _SWEEPS, sweep, start) if len(pairs) > 1 else sweep(0, start)
    rows = [[a[k][k], *vectors[k]] for k in axes]
    for p, q in pairs:  # sorted by exchanges
        swap = functools.partial(jnp.where, rows[p][0] > rows[q][0])
        rows[p], rows[q] = list(map(swap, rows[q], rows[p])), list(map(swap, rows[p], rows[q]))
    return [row[1:] for row in rows]


def _eigenvalues_3d(matrix: Matrix) -> list[jax.Array]:
    """One eigenvalue always stands apart. Find it, project it out, and two dimensions are left.

    The matrix is shifted and scaled to B, with tr B = 0 and tr B² = 6. The eigenvalues of B solve
    μ³ − 3μ = det B, and the lone one has √3 ≤ |μ| ≤ 2. The other two are −μ/2 ± d, where 0 and ±d
    are the eigenvalues of B + μ/2 − (3μ/2) P, and P projects onto the lone eigenvector:

        P = (B² + μB + μ² − 3) / (3μ² − 3)

    The usual arccos formula loses half its digits, and its gradient, where two are equal.
    """
    mean = total(matrix[i][i] for i in range(3)) * (1 / 3)
    traceless = _shifted(matrix, -mean)
    largest = largest_size([entry for i, row in enumerate(traceless) for entry in row[i:]])
    scaled = _times(traceless, 1 / jnp.where(largest == 0, 1, largest))
    size = safe_sqrt(_squares(scaled) * (1 / 6))
    shape = _times(scaled, safe_divide(jnp.ones_like(size), size))
    det = determinant(shape)
    rough = lax.stop_gradient(det)
    # The first guess is linear in det B, and exact at 0 and ±2.
    lone = jnp.where(det < 0, -1, 1).astype(det.dtype) * math.sqrt(3) + rough * (1 - 0.75**0.5)
    # Two of Newton's steps reach the root, and two more from there give it three derivatives.
    for target in (rough, rough, det, det):
        lone = (2 * lone**3 + target) / (3 * lone**2 - 3)
    weight = lone / (2 * lone**2 - 2)
    own, shift = 1 - weight * lone, lone / 2 - weight * (lone**2 - 3)
    rest = [
        [own * x - weight * dot(row, other) for x, other in zip(row, shape, strict=True)]
        for row in shape
    ]
    split = safe_sqrt(_squares(_shifted(rest, shift)) / 2)
    low, high = -lone / 2 - split, -lone / 2 + split
    ordered = zip((lone, low, high), (low, high, lone), strict=True)
    return [mean + largest * (size * jnp.where(det < 0, a, b)) for a, b in ordered]


def _shifted(matrix: Matrix, shift: jax.Array) -> list[list[jax.Array]]:
    return [[x + shift if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)]


def _times(matrix: Matrix, factor: jax.Array) -> list[list[jax.Array]]:
    return [[x * factor for x in row] for row in matrix]


def _squares(matrix: Matrix) -> jax.Array:
    """The sum of the squares of a symmetric matrix' entries."""
    beside = total(x**2 for i, row in enumerate(matrix) for x in row[:i])
    return total(row[i] ** 2 for i, row in enumerate(matrix)) + 2 * beside
