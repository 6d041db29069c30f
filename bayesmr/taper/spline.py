"""One stage of a warp: x plus a cubic B-spline displacement, on the box [0, sides].

A stage whose control points move less than 0.48 cells along each axis is one-to-one (Choi and Lee,
2000). Mirroring the normal component at each edge makes it map the box onto itself.
"""

from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.linalg.native import compiled, helper

REACH = 0.4
"""The most that a control point moves, in cells."""

Four = tuple[float, float, float, float]


class Stage(NamedTuple):
    control: Array  # (2, cells + 3, cells + 3), in the box's units
    spacing: Array


def mirror(control: Array) -> Array:
    """Make the normal displacement vanish on the edges."""
    out = control.copy()
    for normal in out[0], out[1].T:
        normal[[1, -2]] = 0
        normal[0], normal[-1] = -normal[2], -normal[-3]
    return out


def mirror_pullback(gradient: Array) -> Array:
    out = gradient.copy()
    for normal in out[0], out[1].T:
        normal[2] -= normal[0]
        normal[-3] -= normal[-1]
        normal[[0, 1, -2, -1]] = 0
    return out


@helper
def _basis(x: float, spacing: float, controls: int) -> tuple[int, Four, Four]:
    """The first control point that reaches x, and the four weights and their slopes."""
    first = min(max(int(x / spacing), 0), controls - 4)
    t = x / spacing - first
    s, h = 1 - t, 0.5 / spacing
    weights = s**3 / 6, (3 * t - 6) * t * t / 6 + 2 / 3, (3 * s - 6) * s * s / 6 + 2 / 3, t**3 / 6
    return first, weights, (-s * s * h, (3 * t - 4) * t * h, (4 - 3 * s) * s * h, t * t * h)


@helper
def _displacement(stage: Stage, x: float, y: float) -> tuple[float, float, Four]:
    """Its two components, and its Jacobian row by row."""
    c = stage.control
    i, wx, sx = _basis(x, stage.spacing[0], c.shape[1])
    j, wy, sy = _basis(y, stage.spacing[1], c.shape[2])
    u = v = ux = uy = vx = vy = 0.0
    for a in range(4):
        p = q = py = qy = 0.0
        for b in range(4):
            p, py = p + wy[b] * c[0, i + a, j + b], py + sy[b] * c[0, i + a, j + b]
            q, qy = q + wy[b] * c[1, i + a, j + b], qy + sy[b] * c[1, i + a, j + b]
        u, ux, uy = u + wx[a] * p, ux + sx[a] * p, uy + wx[a] * py
        v, vx, vy = v + wx[a] * q, vx + sx[a] * q, vy + wx[a] * qy
    return u, v, (ux, uy, vx, vy)


@compiled
def advance(stage: Stage, strength: float, points: Array, tangents: Array) -> None:
    """Move the points. ``tangents``, (n, 2, 3), are their derivatives in x, y and the strength."""
    for k in range(len(points)):
        u, v, (ux, uy, vx, vy) = _displacement(stage, points[k, 0], points[k, 1])
        points[k, 0] += strength * u
        points[k, 1] += strength * v
        if tangents.size:
            for column in range(3):
                a, b = tangents[k, 0, column], tangents[k, 1, column]
                tangents[k, 0, column] += strength * (ux * a + uy * b)
                tangents[k, 1, column] += strength * (vx * a + vy * b)
            tangents[k, 0, 2] += u
            tangents[k, 1, 2] += v


@compiled
def retreat(stage: Stage, strength: float, sides: Array, points: Array) -> None:
    """Undo `advance`, by Newton steps no longer than a quarter of a cell."""
    limit = 0.25 * min(stage.spacing[0], stage.spacing[1])
    for k in range(len(points)):
        x, y = points[k, 0], points[k, 1]
        for _ in range(100):
            u, v, (ux, uy, vx, vy) = _displacement(stage, x, y)
            ex, ey = x + strength * u - points[k, 0], y + strength * v - points[k, 1]
            a, b, c, d = 1 + strength * ux, strength * uy, strength * vx, 1 + strength * vy
            dx, dy = (d * ex - b * ey) / (a * d - b * c), (a * ey - c * ex) / (a * d - b * c)
            length = np.sqrt(dx * dx + dy * dy)
            damping = limit / max(length, limit)
            x = min(max(x - damping * dx, 0.0), sides[0])
            y = min(max(y - damping * dy, 0.0), sides[1])
            if length < 1e-14:
                break
        points[k, 0], points[k, 1] = x, y


@compiled
def objective(
    stage: Stage, points: Array, tangents: Array, counts: Array, penalties: Array, gradient: Array
) -> float:
    """Σ counts log det J − penalties |μ|² / (1 − |μ|²), with its gradient in the control points.

    J is the stage's Jacobian, and μ the dilatation of M = JA, where A is that of the stages before.
    The penalty equals (‖M‖² / det M − 2) / 4.
    """
    total = 0.0
    for k in range(len(points)):
        _, _, (a, b, c, d) = _displacement(stage, points[k, 0], points[k, 1])
        a, d = a + 1, d + 1
        p, q, r, s = tangents[k, 0, 0], tangents[k, 0, 1], tangents[k, 1, 0], tangents[k, 1, 1]
        m00, m01, m10, m11 = a * p + b * r, a * q + b * s, c * p + d * r, c * q + d * s
        det = a * d - b * c
        whole = det * (p * s - q * r)
        ratio = (m00 * m00 + m01 * m01 + m10 * m10 + m11 * m11) / whole
        total += counts[k] * np.log(det) - penalties[k] * (ratio - 2) / 4
        by_det, by_norm = (counts[k] + penalties[k] * ratio / 4) / det, penalties[k] / whole / 2
        ga = by_det * d - by_norm * (m00 * p + m01 * q)
        gb = -by_det * c - by_norm * (m00 * r + m01 * s)
        gc = -by_det * b - by_norm * (m10 * p + m11 * q)
        gd = by_det * a - by_norm * (m10 * r + m11 * s)
        i, wx, sx = _basis(points[k, 0], stage.spacing[0], gradient.shape[1])
        j, wy, sy = _basis(points[k, 1], stage.spacing[1], gradient.shape[2])
        for e in range(4):
            for f in range(4):
                gradient[0, i + e, j + f] += ga * sx[e] * wy[f] + gb * wx[e] * sy[f]
                gradient[1, i + e, j + f] += gc * sx[e] * wy[f] + gd * wx[e] * sy[f]
    return total


@compiled
def pullback(stage: Stage, points: Array, by_point: Array, gradient: Array) -> None:
    """Carry ``by_point`` back through `advance` from these points, and add to the controls'."""
    for k in range(len(points)):
        x, y, p, q = points[k, 0], points[k, 1], by_point[k, 0], by_point[k, 1]
        _, _, (ux, uy, vx, vy) = _displacement(stage, x, y)
        by_point[k, 0], by_point[k, 1] = p + p * ux + q * vx, q + p * uy + q * vy
        i, wx, _ = _basis(x, stage.spacing[0], gradient.shape[1])
        j, wy, _ = _basis(y, stage.spacing[1], gradient.shape[2])
        for a in range(4):
            for b in range(4):
                gradient[0, i + a, j + b] += p * wx[a] * wy[b]
                gradient[1, i + a, j + b] += q * wx[a] * wy[b]
