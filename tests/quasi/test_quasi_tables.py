"""The papers' tables, against an independent recomputation of every entry."""

from fractions import Fraction

import numpy as np
import pytest
from quasi_tools import grid_of
from surfaces import franke

from skspline import PowellSabinQI, SibsonThomsonQI
from skspline.support.arrays import mesh

# Remogna's Tables 3 to 5, for 32, 64, 128 and 256 cells.
ERRORS = {
    (3, "f1", "near_best"): (5.1368e-4, 3.2029e-5, 2.0018e-6, 6.6779e-8),
    (3, "f1", "minimal"): (2.4165e-4, 1.5103e-5, 9.4394e-7, 3.8514e-8),
    (3, "f1", "superconvergent"): (1.5775e-4, 9.8596e-6, 6.1623e-7, 3.8514e-8),
    (3, "f1", "plane"): (1.5775e-4, 9.8596e-6, 6.1623e-7, 3.8514e-8),
    (3, "f1", "plane_wide"): (3.1735e-5, 1.9834e-6, 1.2396e-7, 7.7477e-9),
    (3, "f2", "near_best"): (1.2151e-5, 7.7223e-7, 4.8405e-8, 2.9935e-9),
    (3, "f2", "minimal"): (1.2151e-5, 7.7223e-7, 4.8405e-8, 2.9935e-9),
    (3, "f2", "superconvergent"): (1.2151e-5, 7.7223e-7, 4.8405e-8, 2.9935e-9),
    (3, "f2", "plane"): (1.2151e-5, 7.7223e-7, 4.8405e-8, 2.9935e-9),
    (3, "f2", "plane_wide"): (3.0046e-6, 1.7876e-7, 1.1061e-8, 6.6575e-10),
    (3, "f3", "near_best"): (8.8273e-4, 6.0203e-5, 3.8716e-6, 2.4219e-7),
    (3, "f3", "minimal"): (8.8273e-4, 6.0203e-5, 3.8716e-6, 2.4219e-7),
    (3, "f3", "superconvergent"): (8.8273e-4, 6.0203e-5, 3.8716e-6, 2.4219e-7),
    (3, "f3", "plane"): (8.8273e-4, 6.0203e-5, 3.8716e-6, 2.4219e-7),
    (3, "f3", "plane_wide"): (3.6883e-4, 1.6585e-5, 9.2255e-7, 5.5372e-8),
    (4, "f1", "near_best"): (4.2318e-2, 5.2897e-3, 6.6121e-4, 8.2652e-5),
    (4, "f1", "minimal"): (1.1719e-2, 1.4648e-3, 1.8311e-4, 2.2888e-5),
    (4, "f1", "superconvergent"): (1.6692e-3, 2.0865e-4, 2.6082e-5, 3.2602e-6),
    (4, "f1", "plane"): (1.6692e-3, 2.0865e-4, 2.6082e-5, 3.2602e-6),
    (4, "f1", "plane_wide"): (1.0206e-3, 1.2757e-4, 1.5947e-5, 1.9933e-6),
    (4, "f2", "near_best"): (5.9402e-4, 6.2489e-5, 7.6338e-6, 9.5688e-7),
    (4, "f2", "minimal"): (2.7656e-4, 3.4507e-5, 4.0377e-6, 5.3822e-7),
    (4, "f2", "superconvergent"): (2.7656e-4, 3.4507e-5, 4.0377e-6, 5.3822e-7),
    (4, "f2", "plane"): (2.7656e-4, 3.4507e-5, 4.0377e-6, 5.3822e-7),
    (4, "f2", "plane_wide"): (2.0138e-4, 2.4604e-5, 2.8748e-6, 3.8145e-7),
    (4, "f3", "near_best"): (8.8902e-2, 8.9320e-3, 8.9843e-4, 9.7856e-5),
    (4, "f3", "minimal"): (4.4867e-2, 5.4339e-3, 6.7859e-4, 8.6032e-5),
    (4, "f3", "superconvergent"): (4.4867e-2, 5.4339e-3, 6.7859e-4, 8.6032e-5),
    (4, "f3", "plane"): (4.4867e-2, 5.4339e-3, 6.7859e-4, 8.6032e-5),
    (4, "f3", "plane_wide"): (3.5481e-2, 3.9695e-3, 4.8806e-4, 6.1398e-5),
    (5, "f1", "near_best"): (4.2318e-2, 5.2897e-3, 6.6121e-4, 8.2652e-5),
    (5, "f1", "minimal"): (1.1719e-2, 1.4648e-3, 1.8311e-4, 2.2888e-5),
    (5, "f1", "superconvergent"): (0, 0, 0, 0),
    (5, "f1", "plane"): (0, 0, 0, 0),
    (5, "f1", "plane_wide"): (0, 0, 0, 0),
    (5, "f2", "near_best"): (5.9402e-4, 6.2489e-5, 7.6338e-6, 9.5688e-7),
    (5, "f2", "minimal"): (1.8173e-4, 2.1049e-5, 2.5266e-6, 3.1358e-7),
    (5, "f2", "superconvergent"): (8.8759e-5, 4.6935e-6, 2.6692e-7, 1.5887e-8),
    (5, "f2", "plane"): (6.3598e-5, 4.0360e-6, 2.5358e-7, 1.5871e-8),
    (5, "f2", "plane_wide"): (2.1567e-5, 1.2796e-6, 7.8958e-8, 4.9197e-9),
    (5, "f3", "near_best"): (8.8902e-2, 8.9320e-3, 8.9843e-4, 9.7856e-5),
    (5, "f3", "minimal"): (3.3624e-2, 2.7361e-3, 3.5514e-4, 4.3853e-5),
    (5, "f3", "superconvergent"): (3.3624e-2, 2.3980e-3, 1.5558e-4, 9.8224e-6),
    (5, "f3", "plane"): (3.3624e-2, 2.3980e-3, 1.5558e-4, 9.8224e-6),
    (5, "f3", "plane_wide"): (1.7450e-2, 8.8621e-4, 5.0570e-5, 3.0785e-6),
}
FUNCTIONS = {
    "f1": (lambda x, y: (y - x**2) ** 2 + (1 - x) ** 2, -2, 2),
    "f2": (lambda x, y: np.log(1 + x**2 + y**2), -1, 1),
    "f3": (
        lambda x, y: (
            0.75 * np.exp(-((9 * x - 2) ** 2 + (9 * y - 2) ** 2) / 4)
            + 0.75 * np.exp(-((9 * x + 1) ** 2) / 49 - (9 * y + 1) / 10)
            + 0.5 * np.exp(-((9 * x - 7) ** 2 + (9 * y - 3) ** 2) / 4)
            - 0.2 * np.exp(-((9 * x - 4) ** 2) - (9 * y - 7) ** 2)
        ),
        0,
        1,
    ),
}


def gradient_error(spline, f, axis):
    x, y = axis[:, None], axis
    slopes = {(1, 0): f(x + 1e-30j, y).imag * 1e30, (0, 1): f(x, y + 1e-30j).imag * 1e30}
    return sum(abs(spline.on_grid([axis, axis], o) - true) for o, true in slopes.items()).max()


@pytest.mark.parametrize(("function", "operator"), [key[1:] for key in ERRORS if key[0] == 3])
def test_powell_sabin_tables_3_to_5(function, operator):
    f, low, high = FUNCTIONS[function]
    axis = np.linspace(low, high, 300)
    for column, m in enumerate((32, 64, 128, 256)):
        model = PowellSabinQI((high - low) / m, operator=operator)
        spline = model.fit_function(lambda X: f(*X.T), (low, high) * 2).spline_
        errors = [
            abs(spline.on_grid([axis, axis]) - f(axis[:, None], axis)).max(),
            gradient_error(spline, f, axis),
            gradient_error(spline, f, np.linspace(low, high, 2 * m + 1)),
        ]
        for table, error in enumerate(errors, 3):
            expected = ERRORS[table, function, operator][column]
            assert error == pytest.approx(expected, rel=1e-4, abs=0 if expected else 5e-11)


# Generator and node, on 6 x 6 cells, with the norms of Q1 (Table 1) and Q2 (Table 2).
NORMS = [
    (0, 0, 0, "83/27", "56/9"),
    (0, 3, 0, "13/6", "17/3"),
    (0, 6, 0, "29/9", "113/12"),
    (0, 3, 3, "7/6", "7/6"),
    (1, -1, -1, "65/8", "733/48"),
    (1, 0, -1, "311/36", "53/3"),
    (1, 3, -1, "103/12", "40/3"),
    (1, 6, -1, "53/6", "185/9"),
    (1, 0, 0, "31/12", "11/2"),
    (1, 3, 0, "47/18", "103/18"),
    (1, 6, 0, "25/12", "53/8"),
    (1, 3, 3, "5/2", "5/2"),
]


def functional_norms(operator):
    unit = np.eye(49).reshape(7, 7, 49)
    spline = PowellSabinQI(operator=operator).fit_grid(grid_of(unit)).spline_
    return abs(spline.coefficients).sum(axis=2)


def test_powell_sabin_tables_1_and_2():
    for column, operator in enumerate(["near_best", "superconvergent"]):
        norms = functional_norms(operator)
        for generator, i, j, *printed in NORMS:
            assert norms[i + 1, j + 1, generator] == pytest.approx(float(Fraction(printed[column])))
    assert functional_norms("minimal").max() == pytest.approx(371 / 12)


def hermite_derivatives():
    f = FUNCTIONS["f3"][0]
    return {
        o: lambda X, o=o: f(*(X + 1e-30j * np.array(o)).T).imag * 1e30 for o in [(1, 0), (0, 1)]
    }


@pytest.mark.parametrize(
    ("scheme", "zeta", "probes", "expected"),
    [
        ("hermite", None, 11, (1.108913e-2, 1.287239e-3, 7.719738e-5)),
        ("three_point", 1 / 2, 101, (5.442795e-2, 1.327464e-2, 1.343725e-3)),
        ("two_point", 1 / 3, 101, (1.261747e-1, 3.054198e-2, 3.638920e-3)),
        ("five_point", None, 11, (2.035294e-2, 2.576295e-3, 1.365605e-4)),
        ("hermite", None, 50, (2.028092e-2, 1.843113e-3, 1.780409e-4, 1.784233e-5, 2.532753e-6)),
        ("three_point", None, 50, (5.267548e-2, 1.190464e-2, 1.166219e-3, 1.116006e-4)),
        ("two_point", None, 50, (1.311873e-1, 3.098595e-2, 3.942777e-3, 4.023313e-4)),
        ("five_point", None, 50, (3.173647e-2, 3.497391e-3, 3.128168e-4, 3.242074e-5)),
    ],
)
def test_sibson_thomson_table_1(scheme, zeta, probes, expected):
    X = mesh([np.linspace(0, 1, probes)] * 2)
    for level, error in enumerate(expected, 3):
        model = SibsonThomsonQI(2.0**-level, scheme=scheme, zeta=zeta)
        model.fit_function(franke, (0, 1, 0, 1), derivatives=hermite_derivatives())
        assert abs(model.predict(X) - franke(X)).max() == pytest.approx(error, rel=2e-6)


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("five_point", (4.507916e-3, 6.149165e-4)),
        ("hermite", (1.454017e-3, 1.914169e-4)),
        ("hermite_wide", (4.044054e-4, 5.147834e-5)),
    ],
)
def test_sibson_thomson_on_grids(scheme, expected):
    def g(axis):
        x, y = axis[:, None], axis
        return np.exp(x + y / 2) * np.cos(2 * x - 3 * y)

    fine = np.linspace(0, 1, 801)
    for count, error in zip((17, 33), expected, strict=True):
        axis = np.linspace(0, 1, count)
        spline = SibsonThomsonQI(scheme=scheme).fit_grid(grid_of(g(axis), axis, axis)).spline_
        assert abs(spline.on_grid([fine, fine]) - g(fine)).max() == pytest.approx(error, rel=2e-6)
