"""`--mask`: the polygons that a grid covers."""

import argparse
from typing import Any

import numpy as np

from jaxchol._cli.tables import layers
from jaxchol._cli.tables.unpacking import unpacked


class Mask:
    """The polygons of --mask, in the model's system `crs`."""

    def __init__(self, options: argparse.Namespace, crs: Any, lonlat: bool) -> None:
        layer = layers.read_layer(
            unpacked(options.mask), "Polygon", options.layer, options.encoding
        )
        import shapely  # only now is it known to be installed

        self.source = layer.source
        # On the sphere a place has several longitudes.
        self.turns = [[0, 0], [-360, 0], [360, 0]] if lonlat else [[0, 0]]
        # Boundaries drawn by hand often cross themselves.
        self.area = shapely.union_all(shapely.make_valid(layers.in_system(layer, crs).shapes))
        self.corners = shapely.get_coordinates(self.area)

    def check_near(self, data: np.ndarray) -> None:
        """Far from the data (N, 2), the map would be flat: the systems must differ."""
        low, high = self.corners.min(axis=0), self.corners.max(axis=0)
        gaps = [
            np.maximum(low - (data + turn), (data + turn) - high).max(axis=1).min()
            for turn in self.turns
        ]
        if min(gaps) > np.ptp(data, axis=0).max():
            raise ValueError(
                f"{self.source} lies far from the data: it starts at ({low[0]:g}, {low[1]:g}), and "
                f"the data at ({data[:, 0].min():g}, {data[:, 1].min():g}). Check the order of "
                "--coords, and name the data's system with --crs."
            )

    def covers(self, points: np.ndarray) -> np.ndarray:
        import shapely

        shapely.prepare(self.area)
        inside = np.any([shapely.intersects_xy(self.area, points + t) for t in self.turns], 0)
        if not inside.any():
            raise ValueError(f"no point of the grid lies in {self.source}. Use a finer grid.")
        return inside
