"""`--mask`: the polygons that a grid covers."""

import argparse
from typing import Any

import numpy as np

from jaxchol._cli.tables import layers, systems
from jaxchol._cli.tables.table import line_list
from jaxchol._cli.tables.unpacking import unpacked


class Mask:
    """The polygons of --mask, in the system `crs` of a model of the points `data`."""

    def __init__(self, options: argparse.Namespace, crs: Any, data: np.ndarray) -> None:
        source = unpacked(options.mask)
        layer = layers.read_layer(source, "Polygon", options.layer, options.encoding)
        import shapely  # only now is it known to be installed

        self.source, own, is_round = layer.source, layer.crs(), systems.in_degrees(crs)
        if (lost := np.flatnonzero(shapely.is_missing(layer.shapes))).size:
            raise ValueError(
                f"{self.source} has no valid shape for {line_list(lost + 1, 'feature')}, so the "
                "map could lack a part. Repair or delete such features in your GIS."
            )
        is_global = is_round and np.ptp(systems.unwrapped(data[:, 0])) > 180
        # Mended before they are reprojected too, which would drop half of a figure of eight.
        polygons = self._mended(layer.shapes, own or crs, is_doubtful=is_global)
        polygons = self._mended(systems.reprojected(polygons, own, crs, self.source), crs)
        self.area = shapely.union_all(polygons)
        # A degree apart, the corners show which way round the globe the edges go.
        outlines = shapely.segmentize(polygons, 1 if is_round else 1e99)
        self.corners = shapely.get_coordinates(outlines)
        # A place has several longitudes.
        self.turns = [[0, 0], [-360, 0], [360, 0]] if is_round else [[0, 0]]

    def _mended(self, shapes: np.ndarray, crs: Any, is_doubtful: Any = False) -> np.ndarray:
        """Valid polygons, each in one piece across the seam.

        An edge from 178 to -178 goes the short way, but one from -180 to 180 round the globe.
        """
        import shapely

        polygons = shapely.get_parts(shapely.get_parts(shapes))
        for i, polygon in enumerate(polygons if systems.in_degrees(crs) else []):
            longitudes = shapely.get_coordinates(polygon.exterior)[:, 0]
            if 180 < np.abs(np.diff(longitudes)).max(initial=0) < 360:
                whole = np.unwrap(longitudes, period=360)
                if is_doubtful or abs(whole[-1] - whole[0]) > 180:
                    raise ValueError(
                        f"{self.source} goes round a pole, or has an edge that could go either "
                        "way round the globe. In your GIS, put it in longitude and latitude, "
                        "split it at 180 degrees, and keep its edges under 180 degrees long."
                    )
                points = shapely.get_coordinates(polygon)
                points[:, 0] = systems.near(points[:, 0], whole)
                polygons[i] = shapely.set_coordinates(polygon, points)
        # By default, a place that a boundary encloses twice would count as outside.
        return shapely.make_valid(polygons, method="structure", keep_collapsed=False)

    def covers(self, points: np.ndarray) -> np.ndarray:
        import shapely

        shapely.prepare(self.area)
        inside = np.any([shapely.intersects_xy(self.area, points + t) for t in self.turns], 0)
        if not inside.any():
            raise ValueError(f"no point of the grid lies in {self.source}. Use a finer grid.")
        return inside
