# Bratu's equation, approached by continuation.
domain: {x: [0, 1]}
parameters:
  S: {value: 2/cosh(0.5)^2, continue_from: 0.1}
equations:
  - u_xx + S*exp(u) = 0
conditions:
  x = 0 or x = 1: u = 0
exact: -2*log(cosh(x - 0.5)/cosh(0.5))
