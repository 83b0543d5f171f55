"""The replay of many draws agrees with the simulator, which shares none of its stepping or measuring."""

import numpy as np
import pytest

import epidsl
from epidsl.studies.chance.dependence import Dependence
from epidsl.studies.chance.replay import Replay
from epidsl.studies.sampling import drawn_values, random_scores

TEXT = """
parameters: r0 = 2.5; gamma = 0.2; beta = r0*gamma; seed = 0.01
compartments: S = 1 - seed; I = seed
definitions: contact(z) = beta*z*if(t < 12 or S < 0.5, 1, max(0.6, tanh(S))) + 0*sqrt(abs(z))
flows: S -> I: contact(I)*S; I ->: gamma*I
discount rate: 0.05 + I
horizon: 60
uncertain: r0 ~ normal(2.5, 0.2); seed ~ lognormal(-4, 0.3)
reports:
  a = peak(I); b = trough(S + I); c = final(S)/initial(I); d = at(I, 7.5); e = integral(I^1.5)
  f = integral(I, 3, 20.5); g = discounted(exp(-I)); h = when(S < 0.9); i = peak_time(I)
  j = at(I, when(S == 0.8)); k = when(S < 0.9 and t > 2)
"""


@pytest.mark.parametrize(("clock", "error"), [("continuous", 4e-3), ("discrete", 1e-10)])
def test_every_report_function(clock, error):
    model = epidsl.parse(f"time: {clock}{TEXT}")
    scores = random_scores(400, 2, seed=0)
    drawn = {name: values[0] for name, values in drawn_values(model, scores).items()}
    expected, run = epidsl.simulate(model.set(drawn)).reports, epidsl.simulate(model)
    t = run.t if clock == "discrete" else np.linspace(0, 60, 1201)
    for report in model.reports:
        replay = Replay(Dependence(model), report.expr, run, t)
        # Many draws go through numpy, and few through CasADi.
        many, few = replay.worst_excess(scores), replay.worst_excess(scores[:5])
        assert many[:5] == pytest.approx(few, 1e-10)
        assert many[0] == pytest.approx(expected[report.name], 1e-2 if report.name == "k" else error)
