import casadi as ca
import numpy as np
from pytest import approx, mark

from epidsl.numeric.evaluation.tape import Tape
from epidsl.numeric.evaluation.vectorised import Vectorised

X, Y, P = (ca.SX.sym(name) for name in "xyp")
FORMULAS = [
    ca.if_else(X > 0, ca.log(X), Y**P),
    (X < Y) + (Y <= 2 * P) - ca.logic_and(X > 0, Y > 1),
    ca.fmin(X, P) * ca.fmax(Y, 1) + ca.expm1(-P) / ca.sqrt(Y),
    ca.log1p(P),
    X,
    ca.SX(3),
]
FUNCTION = ca.Function("formulas", [ca.vertcat(X, Y), P], [ca.vertcat(*FORMULAS)])
XS, YS = np.linspace(-1, 2, 20), np.linspace(0.5, 3, 15)
GRID = np.reshape(np.meshgrid(XS, YS), (2, -1))


@np.errstate(all="ignore")
def test_rows_are_filled_as_casadi_fills_them_whenever_the_inputs_change():
    inputs, outputs = np.empty(GRID.shape), np.empty((len(FORMULAS), GRID.shape[1]))
    run = Tape(FUNCTION, shared=(1,)).bound(GRID.shape[1], np.array([0.7]), [*inputs, *outputs])
    for points in (GRID, GRID[:, ::-1]):
        inputs[:] = points
        run()
        assert outputs == approx(FUNCTION(points, 0.7).full())


@np.errstate(all="ignore")
def test_each_binding_keeps_its_own_shared_values():
    tape, values = Tape(FUNCTION, shared=(1,)), (0.7, 0.7, 1.9, 0.7)
    outputs = np.empty((len(values), len(FORMULAS), GRID.shape[1]))
    runs = [
        tape.bound(GRID.shape[1], np.array([p]), [*GRID, *rows])
        for p, rows in zip(values, outputs, strict=True)
    ]
    for run, p, rows in zip(runs, values, outputs, strict=True):
        run()
        assert rows == approx(FUNCTION(GRID, p).full())


@np.errstate(all="ignore")
def test_inputs_broadcast():
    found = np.broadcast_arrays(*Vectorised([X, Y, P], FORMULAS)(XS, YS[:, None], 0.7))
    assert np.reshape(found, (len(FORMULAS), -1)) == approx(FUNCTION(GRID, 0.7).full())


def test_a_lookup_and_its_slope_are_replayed_and_follow_their_argument():
    looked_up = ca.interpolant("table", "linear", [[-1, 0, 2]], [1, 3, 2])(X) * Y
    function = ca.Function("f", [ca.vertcat(X, Y)], [ca.vertcat(looked_up, ca.jacobian(looked_up, X))])
    tape = Tape(function, shared=())
    assert tape.is_complete
    for x, y in (GRID, GRID * [[1], [2]], GRID[:, ::-1]):
        expected = y * [np.interp(x, [-1, 0, 2], [1, 3, 2]), np.where(x < 0, 2, -0.5)]
        assert tape.at_columns(len(x), [np.array([x, y])])[0] == approx(expected)


def test_an_operation_that_numpy_lacks_is_left_to_casadi():
    assert Vectorised([X], [ca.erf(X)])(GRID[0])[0] == approx(ca.erf(ca.DM(GRID[0])).full().ravel())


@mark.parametrize("width", [4, 8, 16])
def test_a_tape_reads_and_writes_arrays_that_hold_one_point_after_another(width):
    x, settings = ca.SX.sym("x", width), ca.SX.sym("settings", 0)
    function = ca.Function("f", [x, settings], [ca.vertcat(-x[0], -x[1], x[2] ** 2)])
    points, found = np.random.default_rng(0).random((200, width)), np.empty((200, 3))
    Tape(function, (1,)).bound(200, np.empty(0), [*points.T, *found.T])()
    assert (found == np.column_stack([-points[:, 0], -points[:, 1], points[:, 2] ** 2])).all()
