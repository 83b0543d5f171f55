"""What a model must have, and must not have, before a solver takes it."""

from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.model.model import Model


def require_supported(model: Model) -> None:
    errors = unsupported_chances(model)
    errors += [Diagnostic("`calibrate:` is not supported yet", part.source) for part in model.calibrations]
    errors += [
        Diagnostic("`= steady` is not supported yet", s.source) for s in model.states if s.initial is None
    ]
    if errors:
        raise ModelError(errors)


def unsupported_switches(model: Model) -> list[Diagnostic]:
    return [Diagnostic("`switches:` is not supported yet", switch.source) for switch in model.switches[:1]]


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
