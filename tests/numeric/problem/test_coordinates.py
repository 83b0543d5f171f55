"""Which states are kept in logs."""

import pytest

import epidsl
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.probing import Probe

QUARANTINE = """
compartments: S = 0.99; I = 0.01; Q = 0
controls: q in {bounds}
flows:
  S -> I: 0.3*S*I
  I -> Q: q*I
  I ->: 0.1*I
  Q ->: 0.1*Q
"""


@pytest.mark.parametrize(
    ("bounds", "is_in_logs"), [("[0, 1]", False), ("[0, inf)", False), ("[0.1, 1]", True)]
)
def test_a_compartment_that_a_control_can_keep_empty_is_not_in_logs(bounds, is_in_logs):
    coordinates = Coordinates(Probe.of(epidsl.parse(QUARANTINE.format(bounds=bounds))), all_that_fade=True)
    assert coordinates.in_logs[1:].tolist() == [True, is_in_logs]


def test_a_compartment_that_only_follows_the_epidemic_stays_in_levels_for_an_optimiser():
    coordinates = Coordinates(Probe.of(epidsl.parse(QUARANTINE.format(bounds="[0.1, 1]"))))
    assert coordinates.in_logs[1:].tolist() == [True, False]
