"""Matrix products and factorisations, handed to each library in the way that suits it."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    Array,
    backend_name,
    common_shape,
    has_values,
    item_bytes,
    namespace,
    numpy_view,
    on_cpu,
    on_device_of,
    on_mps,
    to_numpy,
)
from pss._backend.cached import identity, positions
from pss._backend.threads import across_cores, cores_for
from pss._backend.tracing import jit_on_jax

_MIN_THREADED_WORK = 4e6  # the number of matrices times the cube of their size
_MAX_WORKSPACE = 2**30  # bytes; CUDA 12 refuses 2^31 entries
LARGEST_JACOBI = 256  # a larger matrix fills a GPU alone, and divide and conquer is the faster and more accurate
_TORCH_JACOBI_SIDES = range(32, 513)  # for which it chooses Jacobi's method, in float32 alone
_SMALLEST_IN_STRIPS, _STRIPS = 600, 5
_STRIP_ENTRIES = 2**18
_LOST_NORM = 1e-3  # of the squared norm; far above the rounding of float32

_convergence_checks: ContextVar[list[Array] | None] = ContextVar("convergence_checks", default=None)


@jit_on_jax
def outer_gram(a: Array) -> Array:
    """Return ``a @ a.mT`` for `a` of shape (..., m, k)."""
    side = a.shape[-2]
    # NumPy sees the symmetry and halves the work itself. The others do not, so mirror the lower strips for them.
    if side < _SMALLEST_IN_STRIPS or backend_name(a) == "numpy" or not on_cpu(a):
        return a @ a.mT
    xp, step = namespace(a), math.ceil(side / _STRIPS)
    cuts = [slice(start, min(start + step, side)) for start in range(0, side, step)]
    strips = [a[..., cut, :] @ a[..., : cut.stop, :].mT for cut in cuts]
    rows = [[strip, *(later[..., cuts[i]].mT for later in strips[i + 1 :])] for i, strip in enumerate(strips)]
    return xp.concat([xp.concat(row, axis=-1) for row in rows], axis=-2)


def minus_product(matrix: AnyArray, left: AnyArray, right: AnyArray, dtype: Any = None) -> Array:
    """Return ``matrix - left @ right`` for a thin product. Without a new `dtype`, `matrix` may be overwritten."""
    if not isinstance(matrix, np.ndarray) or matrix.size <= _STRIP_ENTRIES:
        difference = matrix - (left * right if right.shape[-2] == 1 else left @ right)
        return difference if dtype is None else namespace(matrix).astype(difference, dtype, copy=False)
    # Touching fresh memory for a second large matrix costs more than the arithmetic.
    result = matrix if dtype is None else np.empty(matrix.shape, dtype)
    step = _STRIP_ENTRIES // matrix.shape[-1] + 1
    for start in range(0, matrix.shape[-2], step):
        strip = np.s_[..., start : start + step, :]
        product = left[strip] * right if right.shape[-2] == 1 else left[strip] @ right
        np.subtract(matrix[strip], product, out=result[strip])
    return result


def times_in_place(matrix: Array, factors: Array) -> Array:
    """Return ``matrix * factors``. The caller's new `matrix` may be overwritten, since new memory is slow."""
    if not has_values(factors) or common_shape(matrix.shape, factors.shape) != tuple(matrix.shape):
        return matrix * factors
    matrix *= factors
    return matrix


def stack_scaled_rows(top: AnyArray, row_scale: AnyArray, column_scale: AnyArray, bottom: AnyArray) -> AnyArray:
    """Return `top`, (..., K, p), with its rows and columns scaled, above `bottom`, which has all the batch's axes."""
    xp, (*batch, rows, p), count = namespace(bottom), bottom.shape, top.shape[-2]
    if not isinstance(bottom, np.ndarray):
        scaled = times_in_place(top * column_scale[..., None, :], row_scale[..., None])
        return xp.concat([xp.broadcast_to(scaled, (*batch, count, p)), bottom], axis=-2)
    whole = np.empty((*batch, count + rows, p), bottom.dtype)
    whole[..., count:, :] = bottom
    step = _STRIP_ENTRIES // p + 1

    def fill(start: int) -> None:
        strip = slice(start, min(start + step, count))
        np.multiply(top[..., strip, :], column_scale[..., None, :], out=whole[..., strip, :])
        whole[..., strip, :] *= row_scale[..., strip, None]

    # A strip stays in the cache for its second factor, and the cores share the cost of touching fresh memory.
    across_cores(fill, range(0, count, step))
    return whole


def sums_of_squares(matrix: Array) -> Array:
    """Return the squared length of each column. NumPy can do that without a copy, in either memory order."""
    if isinstance(matrix, np.ndarray) and matrix.size > _STRIP_ENTRIES and matrix.dtype == np.float64:
        return np.einsum("...ij,...ij->...j", matrix, matrix)
    return namespace(matrix).sum(matrix * matrix, axis=-2)


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    """Add entries, (..., k), to the diagonals of matrices, (..., k, k), which may be overwritten."""
    if (view := numpy_view(matrix)) is None:
        return matrix + entries[..., None] * identity(entries.shape[-1], entries)
    np.einsum("...ii->...i", view)[...] += numpy_view(entries)
    return matrix


def linalg(name: str, *matrices: AnyArray) -> Any:
    """Call a routine of the standard's `linalg` extension on matrices with the same batch axes."""
    like = matrices[0]
    backend, routine = backend_name(like), getattr(namespace(like).linalg, name)
    if backend == "numpy":
        return stack_across_cores(routine, *matrices)
    if name in ("eigh", "eigvalsh") and on_mps(like):
        return _through_host(routine, like)
    if name in ("eigh", "eigvalsh") and math.prod(like.shape):
        routine = functools.partial(_within_workspace, routine)
        if _on_cuda_in_torch(like) and item_bytes(like) == 4 and like.shape[-1] in _TORCH_JACOBI_SIDES:
            return _in_float64(routine, like)
    if backend == "jax":
        on_host = _member_by_member(name, like.ndim - 2)
        if has_values(like):
            return (on_host if on_cpu(like) else routine)(*matrices)
        return _by_platform(on_host, routine, matrices)
    return routine(*matrices)


def _on_cuda_in_torch(x: AnyArray) -> bool:
    return backend_name(x) == "torch" and bool(x.is_cuda)


def _in_float64(routine: Callable[[AnyArray], Any], matrices: AnyArray) -> Any:
    """Avoid Torch's float32 eigensolver for CUDA, whose relative error is about 3e-4 in version 2.11."""
    result = routine(matrices.double())
    return tuple(x.to(matrices.dtype) for x in result) if isinstance(result, tuple) else result.to(matrices.dtype)


def _through_host(routine: Callable[[AnyArray], Any], matrices: AnyArray) -> Any:
    """Torch has no eigensolver for MPS. The matrices are small, and no row of data goes with them."""
    result = routine(matrices.to("cpu"))
    return tuple(x.to(matrices.device) for x in result) if isinstance(result, tuple) else result.to(matrices.device)


def stack_across_cores(routine: Callable[..., Any], *matrices: np.ndarray) -> Any:
    """Call a routine of NumPy's on matrices with the same batch axes, with a part of the stack for each core."""
    if len(pieces := _split_stack(matrices)) == 1:
        return routine(*matrices)
    return _join_pieces(across_cores(lambda piece: routine(*piece), pieces), list(matrices[0].shape[:-2]))


def _split_stack(matrices: tuple[np.ndarray, ...]) -> list[tuple[np.ndarray, ...]]:
    """NumPy processes a stack of matrices on one core, so split a large stack into one piece for each core."""
    *batch, side, _ = matrices[0].shape
    members = math.prod(batch)
    if members < 2 or members * side**3 < _MIN_THREADED_WORK:
        return [matrices]
    stacks = (x.reshape(members, *x.shape[-2:]) for x in matrices)
    return list(zip(*(np.array_split(stack, min(members, cores_for(stack))) for stack in stacks), strict=True))


def _join_pieces(parts: list[Any], batch: list[int]) -> Any:
    """Put the results for the pieces of a stack, each an array or a tuple of them, back in the batch's shape."""
    if isinstance(parts[0], tuple):
        return tuple(_join_pieces(list(same), batch) for same in zip(*parts, strict=True))
    xp = namespace(parts[0])
    whole = parts[0] if len(parts) == 1 else xp.concat(parts, axis=0)
    return xp.reshape(whole, (*batch, *whole.shape[1:]))


def eigh_workspace(side: int) -> int:
    """Return the entries that cuSOLVER's batched eigensolver sets aside for each matrix, by its own size query."""
    return 2**16 + 765 * side + 2 * side**2


def _within_workspace(routine: Callable[[Array], Any], matrices: Array) -> Any:
    """Decompose a stack of symmetric matrices in pieces whose workspace a GPU can hold."""
    xp, backend, (*batch, side, _) = namespace(matrices), backend_name(matrices), matrices.shape
    if backend == "cupy":
        routine = functools.partial(_with_convergence_check, routine)
    if not batch or (backend != "jax" and on_cpu(matrices)):
        return routine(matrices)
    members = math.prod(batch)
    stack = xp.reshape(matrices, (members, side, side))
    if backend == "cupy" and (members == 1 or side > LARGEST_JACOBI):
        # CuPy takes Jacobi's method for any stack, even of one large matrix.
        singles = (routine(stack[member, ...]) for member in range(members))
        parts = [tuple(x[None, ...] for x in one) if isinstance(one, tuple) else one[None, ...] for one in singles]
    else:
        size = max(1, _MAX_WORKSPACE // (eigh_workspace(side) * item_bytes(matrices)))
        parts = [routine(stack[start : min(start + size, members), ...]) for start in range(0, members, size)]
    return _join_pieces(parts, batch)


def _with_convergence_check(routine: Callable[[Array], Any], matrices: Array) -> Any:
    """CuPy ignores cuSOLVER's return code. The eigenvalues of a solver that stopped early lack part of the norm."""
    result = routine(matrices)
    values = result[0] if isinstance(result, tuple) else result
    index, squares = positions(matrices.shape[-1], matrices), _cupy_lower_squares()
    with convergence_required() as checks:
        checks.extend([squares(values, 0, 0), squares(matrices, index[:, None], index)])
    return result


@functools.cache
def _cupy_lower_squares() -> Any:
    """The squared norm of symmetric matrices, from the triangle that the solver reads."""
    term = "(row > column ? 2.0 : row == column ? 1.0 : 0.0) * x * x"
    arguments = "T x, int64 row, int64 column"
    return sys.modules["cupy"].ReductionKernel(arguments, "float64 sum", term, "a + b", "sum = a", "0", "pss_squares")


@contextmanager
def convergence_required() -> Iterator[list[Array]]:
    """Collect the convergence checks of CuPy's eigensolver, and read all of them when the outermost block ends."""
    if (checks := _convergence_checks.get()) is not None:
        yield checks
        return
    checks = []
    token = _convergence_checks.set(checks)
    try:
        yield checks
    finally:  # a failure also explains any error that followed it
        _convergence_checks.reset(token)
        if checks:
            _require_converged(to_numpy(_pop_checks(checks)))


def read_counts(counts: list[AnyArray]) -> list[int]:
    """Read integer arrays to the host in one synchronisation, together with any pending convergence checks."""
    if isinstance(counts[0], np.ndarray | np.generic):
        return [number for count in counts for number in count.ravel().tolist()]
    xp = namespace(counts[0])
    joined = xp.concat([xp.reshape(count, (-1,)) for count in counts])
    if backend_name(joined) != "cupy" or not (checks := _convergence_checks.get()):
        return list(to_numpy(joined).tolist())
    numbers, norms = np.split(to_numpy(xp.concat([joined, _pop_checks(checks)])), [joined.shape[0]])
    _require_converged(norms)
    return list(numbers.astype(int).tolist())


def _pop_checks(checks: list[Array]) -> Array:
    with on_device_of(checks[0]):
        stacked = sys.modules["cupy"].stack(checks)
    checks.clear()
    return stacked


def _require_converged(norms: np.ndarray) -> None:
    of_eigenvalues, of_matrices = norms.reshape(-1, 2).T
    if not np.all(np.isclose(of_eigenvalues, of_matrices, rtol=_LOST_NORM, atol=1e-30)):
        raise np.linalg.LinAlgError(
            "CuPy's eigensolver did not converge on these data. Use float64, or features of more equal scale."
        )


def _by_platform(on_host: Callable[..., Any], elsewhere: Callable[..., Any], matrices: tuple[Array, ...]) -> Any:
    """Let JAX choose when it compiles, since traced code may be lowered for any device."""

    def plain(routine: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: tuple(result) if isinstance(result := routine(*given), tuple) else result

    choose = sys.modules["jax"].lax.platform_dependent
    return choose(*matrices, cpu=plain(on_host), default=plain(elsewhere))


@functools.cache
def _member_by_member(name: str, batch_axes: int) -> Any:
    """Make JAX process a batch on one thread, including the batch axis that a caller's `vmap` adds.

    jaxlib 0.10 spreads a batch over XLA's thread pool and waits for it from inside that pool. When as many
    factorisations run at once as there are cores, they wait for one another for ever.
    """
    jax = sys.modules["jax"]
    # The lambda hides the routine's keyword defaults, which JAX would otherwise trace.
    routine = jax.custom_batching.sequential_vmap(lambda *matrices: getattr(jax.numpy.linalg, name)(*matrices))
    for _ in range(batch_axes):
        routine = jax.vmap(routine)
    return jax.jit(routine)
