"""What a model must have, and must not have, before a solver takes it."""

from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.model.model import Model


def require_supported(model: Model) -> None:
    errors = []
    if model.clock == "discrete":
        errors.append(Diagnostic("`time: discrete` is not supported yet", model.source))
    errors += [Diagnostic("`calibrate:` is not supported yet", part.source) for part in model.calibrations]
    errors += [Diagnostic("`= steady` is not supported yet", s.source) for s in model.states if s.initial is None]
    if errors:
        raise ModelError(errors)
