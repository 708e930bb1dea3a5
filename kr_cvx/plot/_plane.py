"""Drawing in a 2D domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from kr_cvx._geometry.boundary import boundary_of
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._result.core import Scene
from kr_cvx._util.arrays import Array
from kr_cvx.plot import _style

FIGURE_SIZE = (7.0, 6.0)
OUTLINE_POINTS = 1441


@dataclass(frozen=True)
class Plane:
    """Axes that show an image as `imshow` does, rows downward, and any other domain as x and y."""

    ax: Axes
    scene: Scene

    @property
    def is_image(self) -> bool:
        return isinstance(self.scene.operator, ImageConvolution)

    def xy(self, points: Array) -> tuple[Array, Array]:
        """The horizontal and vertical coordinates of points of shape (n, 2)."""
        first, second = points.reshape(-1, 2).T
        return (second, first) if self.is_image else (first, second)

    @property
    def outline(self) -> Array:
        """A closed path along the boundary, through the nearest points to a far circle."""
        domain, angles = self.scene.domain, np.linspace(0, 2 * np.pi, OUTLINE_POINTS)
        around = np.column_stack([np.cos(angles), np.sin(angles)])
        far = (domain.lower + domain.upper) / 2 + 100 * around * (domain.upper - domain.lower).max()
        return np.column_stack(self.xy(domain.project(far)))

    def field(self, values: Array, lower: Array, upper: Array, **style: Any) -> ScalarMappable:
        """Show values on cells that tile the box from `lower` to `upper`."""
        (left, right), (bottom, top) = self.xy(np.array([lower, upper]))
        cells = values if self.is_image else values.T
        return self.ax.imshow(cells, extent=(left, right, bottom, top), origin="lower", **style)

    def arrows(self, source: Array, target: Array, **style: Any) -> None:
        """Arrows that end exactly at their targets. The style may set their `width`, in inches."""
        style.setdefault("width", 0.018)
        self.ax.quiver(
            *self.xy(source),
            *self.xy(target - source),
            angles="xy",
            scale_units="xy",
            scale=1,
            units="inches",
            headwidth=3.5,
            headlength=3.5,
            headaxislength=3.2,
            zorder=4,
            **style,
        )

    def frame(self) -> Axes:
        """Label the axes, and fit them to the domain."""
        domain = self.scene.domain
        margin = np.zeros(2)
        if not boundary_of(domain).fills_box:
            self.ax.plot(*self.outline.T, color=_style.FIT, linewidth=0.9, zorder=1)
            margin = 0.03 * (domain.upper - domain.lower)
        across, up = self.xy(np.array([domain.lower - margin, domain.upper + margin]))
        self.ax.set(xlim=tuple(across), ylim=tuple(up[::-1] if self.is_image else up))
        self.ax.set_xlabel("column" if self.is_image else "x")
        self.ax.set_ylabel("row" if self.is_image else "y")
        # Axes in different units, or a mere strip, would be unreadable at their true aspect.
        sides = domain.upper - domain.lower
        self.ax.set_aspect("equal" if sides.max() <= 8 * sides.min() else "auto")
        _style.legend(self.ax)
        return self.ax
