"""Running sums of rows, from which a covariance matrix follows without cancellation."""

from dataclasses import dataclass, replace

from pss._backend.arrays import Array, namespace, widest_float
from pss._input.checks import refuse_non_finite
from pss._input.rows import Rows


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums of rows and of their outer products about a point near the mean, in the widest float."""

    n: int
    origin: Array  # (1, p)
    first: Array  # (1, p)
    second: Array  # (p, p)

    def plus(self, other: "Sums") -> "Sums":
        """Add other sums, moving them to this origin."""
        first, second = self.first + other.first, self.second + other.second
        if other.origin is not self.origin:
            step = other.origin - self.origin
            half = step.mT * (other.first + other.n / 2 * step)
            first, second = first + other.n * step, second + half + half.mT
        return Sums(self.n + other.n, self.origin, first, second)

    def covariance_and_mean(self) -> tuple[Array, Array]:
        """Return the covariance matrix, with divisor n - 1, and the mean, (p,)."""
        offset = self.first / self.n
        return (self.second - self.first.mT * offset) / max(self.n - 1, 1), (self.origin + offset)[0, :]


def with_rows(sums: Sums | None, rows: Rows) -> Sums:
    """Return the sums with more rows added. The first rows choose the origin."""
    xp, wide = namespace(rows.like), widest_float(rows.like)
    origin = xp.astype(rows.near_origin(may_read=False).shift, wide) if sums is None else sums.origin
    shift = xp.astype(origin, rows.like.dtype)
    first, second = replace(rows, shift=shift).sums()
    if not bool(xp.all(xp.isfinite(xp.linalg.diagonal(second)))):
        refuse_non_finite(rows)
    if sums is None:
        return Sums(rows.n, origin, xp.astype(first, wide), xp.astype(second, wide))
    # An origin that came from a merge or a given mean may have been rounded on its way to `shift`.
    exact = shift.dtype == wide or bool(xp.all(xp.astype(shift, wide) == origin))
    return sums.plus(Sums(rows.n, origin if exact else xp.astype(shift, wide), xp.astype(first, wide), second))
