# A steel rod of 5 cm at 293 K, in SI units. One end is warmed for 600 s; the other is insulated.
domain: {x: [0, 0.05], t: [0, 600]}
unknowns: [T]
parameters:
  k: 15          # W/(m K)
  rho: 7900      # kg/m^3
  c: 477         # J/(kg K)
  tau: 300       # s
  m: sqrt(rho*c/(k*tau))
equations:
  - rho*c*T_t = k*T_xx
conditions:
  t = 0: T = exact
  x = 0: dn(T) = 0
  x = 0.05: T = exact
exact:
  T: 293 + 5*exp(t/tau)*cosh(m*x)
