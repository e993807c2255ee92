# The periodic Allen-Cahn equation: smooth data separate into phases with thin interfaces.
domain: {x: [-1, 1], t: [0, 1]}
periodic: [x]
parameters:
  rate: {value: 5, continue_from: 1}
equations:
  - u_t = 1e-4*u_xx + rate*(u - u^3)
conditions:
  t = 0: u = x^2*cos(pi*x)
