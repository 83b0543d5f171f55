"""Nonlinear programs and equations: the interior-point method, IPOPT, Newton's method, linear algebra."""
