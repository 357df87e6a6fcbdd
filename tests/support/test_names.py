"""Telling the direction and the unit of a coordinate from its name."""

import pytest

from skspline.support.names import direction, horizontal, in_degrees


@pytest.mark.parametrize(
    ("north", "east", "degrees"),
    [
        ("y", "x", False),
        ("Northing (m)", "Easting (m)", False),
        ("Ylocation", "Xlocation", False),
        ("POINT_Y", "POINT_X", False),
        ("UTM33N_N", "UTM33N_E", False),
        ("utmy", "utmx", False),
        ("N", "E", False),
        ("station_latitude_deg", "station_longitude_deg", True),
        ("decimalLatitude", "decimalLongitude", True),
        ("dec_lat_va", "dec_long_va", True),
        ("LAT_WGS84", "LONG_WGS84", True),
        ("Latitude N", "Longitude E", True),
        ("y (°)", "x (°)", True),
    ],
)
def test_pairs(north, east, degrees):
    assert horizontal([north, "depth", east]) == (2, 0)
    assert in_degrees([north, "depth", east]) == degrees


@pytest.mark.parametrize(
    "name",
    ["wind_east", "x_velocity", "latitude_error", "long_term_mean", "n", "x1", "plate", "lat_lon"],
)
def test_values_are_not_taken_for_coordinates(name):
    assert direction(name) is None
