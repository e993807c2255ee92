# A cooling fin with convection at its tip.
domain: {x: [0, L]}
unknowns: [T]
parameters: {L: 0.1, k: 200, h: 500, m: 15, T_inf: 293, T_b: 373, beta: h/(m*k)}
equations:
  - T_xx = m^2*(T - T_inf)
conditions:
  x = 0: T = T_b
  x = L: -k*dn(T) = h*(T - T_inf)
exact:
  T: T_inf + (T_b - T_inf)*(cosh(m*(L - x)) + beta*sinh(m*(L - x)))/(cosh(m*L) + beta*sinh(m*L))
