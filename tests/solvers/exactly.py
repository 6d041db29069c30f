"""With every earlier variable as a neighbour, the inverse Cholesky solver approximates nothing."""

from bayesmr.solvers import choice, dense_sum, inverse_cholesky, neighbours, regressions


def use_every_neighbour(patch, rows, knots):
    """For so many rows, with so many knots for each field."""
    effort = neighbours.Effort(rows, 1, 2 * rows, 2 * knots, rows, 2 * knots, rows)
    patch.setattr(choice, "MOST_DENSE", 0)
    patch.setattr(choice, "NORMAL", effort)
    patch.setattr(inverse_cholesky, "NORMAL", effort)
    patch.setattr(dense_sum, "FEW_ROWS", effort._replace(row_on_rows=0))
    patch.setattr(choice, "FAMILY", effort._replace(row_on_rows=0))
    patch.setattr(choice, "SHARED", effort._replace(row_on_rows=0))
    patch.setattr(neighbours, "_FEWEST_KNOTS", knots)
    patch.setattr(neighbours.Effort, "in_a_volume", lambda self: self)
    if knots < rows:
        patch.setattr(neighbours, "_MOST_KNOTS", knots)
        patch.setattr(neighbours, "_MOST_IN_A_PANEL", 0)
    patch.setattr(regressions, "NUGGET", 1e-11)
