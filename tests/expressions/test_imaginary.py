"""Complex numbers in a model, against closed forms and against the same model in real parts."""

import cvxpy as cp
import numpy as np
import pytest

import cvxevent as ce
from cvxevent.certify.check import misses
from cvxevent.expressions.imaginary import real_form
from cvxevent.expressions.point import Point

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")

# Each holds exactly from x = 20 on, given a real x, a complex z, and the number 2 + 1j.
RULES = {
    "imaginary part": lambda x, z, c: [cp.imag(c * x) >= 20],
    "two factors": lambda x, z, c: [cp.real(c * (c * x)) >= 60],
    "imaginary squared": lambda x, z, c: [1j * (1j * x) == -20],
    "modulus": lambda x, z, c: [cp.abs(c * (x - 25)) <= 5 * 5**0.5],
    "offset": lambda x, z, c: [cp.abs(x - 26 + c) <= 17**0.5],
    "norm": lambda x, z, c: [cp.norm(cp.hstack([x - 26 + c, c]), 1) <= 17**0.5 + 5**0.5],
    "equality": lambda x, z, c: [z == c * x, cp.imag(z) >= 20],
    "equality of parts": lambda x, z, c: [1j * x == 20j],
    "quotient": lambda x, z, c: [cp.imag(x / c) <= -4],
    "variable over a number": lambda x, z, c: [cp.real(z / c) >= 1, cp.abs(z) <= x - 20 + 5**0.5],
}


@pytest.mark.parametrize("method", ["auto", "search", "cvar"])
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_a_rule_on_complex_numbers(name, varies, method):
    x = cp.Variable(bounds=[0, 30])
    z = cp.Variable(complex=True)
    samples = ce.Samples(np.arange(1.0, 21))
    rules = RULES[name](
        x, z, cp.Parameter(complex=True, value=np.array(2 + 1j)) if varies else 2 + 1j
    )
    result = ce.solve(
        cp.Problem(cp.Minimize(x), [*rules, ce.EventConstraint(samples.expr <= x, samples, 0.8)]),
        method,
    )
    assert result.value == pytest.approx(20, rel=1e-5) and (
        result.status == "optimal" or method != "auto"
    )


@pytest.mark.parametrize(
    ("part", "method"),
    [
        ("abs", "auto"),
        ("abs", "big_m"),
        ("abs", "cvar"),
        ("real", "auto"),
        ("real", "hull"),
        ("imag", "big_m"),
    ],
)
def test_an_event_on_a_frequency_response(part, method):
    band, x = ce.Samples(np.linspace(1, 3, 12)), cp.Variable(3, bounds=[-3, 3])
    delays = np.exp(-1j * np.outer(np.linspace(1, 3, 12), np.arange(3)))
    real, imag = (table @ x for table in ((delays * (1 + 2j)).real, (delays * (1 + 2j)).imag))
    by_hand = {"real": real, "imag": imag, "abs": cp.norm(cp.vstack([real, imag]), axis=0)}[part]
    found, expected = (
        ce.solve(
            cp.Problem(cp.Maximize(x @ [1, 1, 1.1]), [ce.EventConstraint(gain <= 0.3, band, 0.75)]),
            method,
        )
        for gain in (getattr(cp, part)((1 + 2j) * (delays @ x)), by_hand)
    )
    assert (found.status, found.value) == (expected.status, pytest.approx(expected.value, rel=2e-4))


def test_real_forms_have_the_same_values():
    x, table = cp.Variable(2, value=[1.0, -2]), np.array([[1 + 2j, 3], [-1j, 2 - 1j]])
    inner = cp.hstack(
        [cp.conj(table @ x + 1j) / (1 - 3j), -cp.sum(cp.multiply(table, x[None]), axis=0) / 2, x]
    )
    for atom in (cp.real(inner), cp.imag(inner), cp.abs(inner)):
        assert Point.held_by(atom.variables()).evaluate(real_form(atom)) == pytest.approx(
            atom.value
        )
    assert real_form(cp.real(cp.Variable(complex=True))) is None


def test_the_check_sees_an_imaginary_miss():
    x = cp.Variable(value=1.0)
    assert misses(x + 1j * x == 1 + 2j, {id(x): x.value}).any()
    assert not misses(x + 1j * x == 1 + 1j, {id(x): x.value}).any()


def test_a_nonconvex_model_takes_a_modulus_and_names_what_it_cannot():
    x, samples = cp.Variable(bounds=[1, 30], value=25), ce.Samples(np.arange(1.0, 21))
    event = ce.EventConstraint(samples.expr <= x, samples, 0.8)
    assert ce.solve(
        cp.Problem(cp.Minimize(x), [event, cp.abs(x + 15j) >= 25])
    ).value == pytest.approx(20, rel=1e-5)
    with pytest.raises(ce.EventError, match="real and imaginary parts"):
        ce.solve(cp.Problem(cp.Minimize(x), [event, cp.norm(cp.hstack([x, 15j])) >= 25]))


def test_m_follows_the_imaginary_part_of_a_parameter():
    x = cp.Variable(bounds=[0, 1])
    samples = ce.Samples(np.arange(1.0, 6))
    gain = cp.Parameter(1, complex=True)
    event = ce.EventConstraint(
        samples.expr * cp.imag(gain[0] * x) <= 1, samples, 0.4, method="big_m"
    )
    problem = cp.Problem(cp.Maximize(x), [event])
    for slope in (0.6, 50):
        gain.value = np.array([1 + 1j * slope])
        assert problem.solve("HIGHS") == pytest.approx(1 / (2 * slope), rel=1e-4)
