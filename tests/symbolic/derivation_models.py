"""Models whose conditions can be derived on paper, and a way to compare formulas by value."""

from types import SimpleNamespace

import numpy as np

from epidsl.model.expressions import names_in
from epidsl.numeric.problem.system import Points, System

LOCKDOWN = """
parameters: beta = 73; gamma = 20; phi = 0.01; kappa = 0.05; theta = 0.5; rho = 0.717; vsl = 20
compartments: S = 0.97; I = 0.01; R = 0.02
controls: L in [0, 0.7]
definitions: cfr = phi + kappa*I
flows:
  S -> I: beta*S*I*(1 - theta*L)^2
  I -> R: gamma*I
minimize: L*(S + I) + vsl*gamma*cfr*I
discount rate: rho
"""

LOGISTIC = """
parameters: beta = 0.083; omega = 0.67; ybar = 0.98; psi = 222.8; zeta = 0.83; n = 2; r = 0.002
states: y = 1e-4
controls: a in (0, 1]
definitions:
  h = beta*ybar*y*(1 - (y/ybar)^omega)
  f = aggregate(a^n*h)
  u(x) = log(x) - x + 1
dynamics: y' = f
maximize: u(a) - (zeta*a/aggregate(a) + 1 - zeta)*psi*f
discount rate: r
"""

WANING = """
parameters:
  alpha = 20; gamma = 9; phi = 0.007; psi = 0.25; b = 0.005; d = 0.0031; rho = 0.0138
  beta = 0.36; delta = 0.0125; zeta = 0.5; xi = 0.1; chi = 4e7; n = 2
states: k = 59.6; s = 0.999; i = 0.001
controls: c in (0, inf); theta in [0, 1]
definitions:
  a = alpha*(1 - zeta*theta)^2
  l = (1 - theta + xi*theta)*(1 - i)
  y = k^beta*l^(1 - beta)
dynamics:
  s' = b - b*s - a*s*i + psi*(1 - s - i) + phi*s*i
  i' = a*s*i - (b + gamma + phi)*i + phi*i^2
  k' = y - c - (delta + b - d - phi*i)*k
maximize: log(c) - chi*(phi*i)^n
discount rate: rho - b + d + phi*i
"""

RAMSEY = """
parameters: alpha = 0.3; delta = 0.05; rho = 0.03; sigma = 2
states: k = 1
controls: c in (0, inf)
definitions: f(k) = k^alpha; u(c) = c^(1 - sigma)/(1 - sigma)
dynamics: k' = f(k) - delta*k - c
maximize: u(c)
discount rate: rho
"""

DISCRETE_GROWTH = """
time: discrete
parameters: alpha = 0.3; delta = 0.1; beta = 0.96; g = 0.01
states: k = 1
controls: c in (0, inf)
definitions: A = exp(g*t); y = A*k^alpha; u(c) = log(c)
dynamics: k(+1) = y + (1 - delta)*k - c
maximize: u(c)
discount factor: beta
"""

DISTANCING = """
parameters: beta = 0.3; gamma = 0.1; cost = 60; rho = 0.002
compartments: S = 0.999; I = 0.001; R = 0
controls: a in (0, 1]
flows:
  S -> I: beta*a*S*aggregate(a*I)
  I -> R: gamma*I
maximize: (S + I)*(log(a) - a + 1) - cost*gamma*I
discount rate: rho
"""

# A family with well and ill members. Prices, the share of carriers and the crowding of hospitals are given.
FAMILY = """
time: discrete
parameters: beta = 0.99; theta = 0.3; delta = 0.02; alpha = 0.2; nu = 0.2; xi = 3; phi = 0.5
compartments: s = 0.99; a = 0.01; i = 0
states: K = 10
controls: c in (0, inf); ci in (0, inf); h in (0, 1)
definitions:
  n = s + a
  F = aggregate(a/n)
  P = 1 - (1 - alpha*F)^(c + h)
  Y = K^theta*(n*h)^(1 - theta)
  w = aggregate((1 - theta)*Y/(n*h))
  r = aggregate(theta*Y/K)
  U(c, l) = log(c) + phi*log(l)
  welfare = n*U(c, 1 - h) + i*(U(ci, 1) - xi*aggregate(i)^2)
flows:
  s -> a: P*s
  a -> i: nu*a
  i -> s: nu*i
dynamics: K(+1) = w*n*h + (1 + r - delta)*K - n*c - i*ci
maximize: welfare
discount factor: beta
"""


class Sample(SimpleNamespace):
    """Random values in (0.1, 0.9) for every name but the parameters. `x_next` is `x(+1)`; `x_dot` is `x'`."""

    def __init__(self, model, **given):
        random = np.random.default_rng(1)
        super().__init__(
            **model.parameter_values, **given, _draw=lambda: random.uniform(0.1, 0.9, 5), _model=model
        )

    def __getattr__(self, name):
        return self.__dict__.setdefault(name, self._draw())

    def __call__(self, expr, model=None):
        model = model or self._model
        system = System(model)
        states, controls = (
            np.reshape([getattr(self, part.name) + 0 * self.t for part in parts], (-1, 5))
            for parts in (model.states, model.controls)
        )
        spelled = {"(+1)": "_next", "'": "_dot", "|": "_"}
        extras = {}
        for name in sorted(names_in(expr) - {part.name for part in (*model.definitions, *model.parameters)}):
            attribute = name
            for mark, word in spelled.items():
                attribute = attribute.replace(mark, word)
            extras[name] = getattr(self, attribute)
        return system.evaluate([expr], Points(self.t, self.t, states, controls, self.t, extras))[0]


def same(actual, expected):
    np.testing.assert_allclose(actual, expected + 0 * actual, rtol=1e-10, atol=1e-12, equal_nan=False)
