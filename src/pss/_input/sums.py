"""Running sums of rows, from which a covariance matrix follows without cancellation."""

from dataclasses import dataclass, replace

from pss._backend.arrays import Array, namespace, prototype_of, widest_float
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

    def reordered(self, order: list[int]) -> "Sums":
        """Return the sums with their features in another order."""
        return Sums(self.n, self.origin[:, order], self.first[:, order], self.second[order][:, order])

    def covariance_and_mean(self) -> tuple[Array, Array]:
        """Return the covariance matrix, with divisor n - 1, and the mean, (p,)."""
        offset = self.first / self.n
        return (self.second - self.first.mT * offset) / max(self.n - 1, 1), (self.origin + offset)[0, :]


def with_rows(sums: Sums | None, rows: Rows) -> Sums:
    """Return the sums with more rows added. The first rows choose the origin."""
    xp = namespace(rows.like)
    wide = rows.as_dtype(prototype_of(rows.like, widest_float(rows.like)))
    origin = wide.near_origin().shift if sums is None else sums.origin
    assert origin is not None
    first, second = replace(wide, shift=origin).sums()
    # The variances must also fit the type in which a fit answers.
    if not bool(xp.all(xp.isfinite(xp.astype(xp.linalg.diagonal(second), rows.like.dtype)))):
        refuse_non_finite(rows)
    added = Sums(rows.n, origin, first, second)
    return added if sums is None else sums.plus(added)
