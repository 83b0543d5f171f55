"""What a model must be like before a solver, or the derivation, takes it."""

from epidsl.model.diagnostics import Diagnostic, ModelError, refusal
from epidsl.model.model import Model
from epidsl.numeric.restate.dated_regimes import with_dated_regimes
from epidsl.numeric.restate.hazards import without_random_switches


def require_supported(model: Model) -> None:
    if errors := unsupported_chances(model):
        raise ModelError(errors)
    is_prepared = not model.calibrations and all(state.initial is not None for state in model.states)
    assert is_prepared, "calibration and steady initial values are resolved before a solver is called"


def in_one_regime(model: Model) -> Model:
    """The same problem without switches, which is what the conditions are derived for."""
    certain = without_random_switches(model)
    if certain is None or (phased := with_dated_regimes(certain)).switches:
        raise refusal(
            "conditions are not derived across a reset, or a random switch after which payoffs go on",
            model.switches[0].source,
            "derive a variant without the switch, which gives the conditions of one regime",
        )
    return phased


def unsupported_chances(model: Model) -> list[Diagnostic]:
    return [
        Diagnostic(
            "only solve, simulate and sweeps of them take a constraint `with probability`",
            constraint.source,
            "state it for one value of the uncertain parameters",
        )
        for constraint in model.constraints
        if constraint.probability is not None
    ]
