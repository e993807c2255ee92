# Heat spreads from the hole of a steel plate of 10 x 6 cm, in SI units.
# The exact solution is that of a line source in the hole, released 10 s before the start.
domain: {mesh: meshes/plate.msh, t: [0, 120]}
unknowns: [T]
parameters:
  k: 45          # W/(m K)
  rho: 7850      # kg/m^3
  c: 470         # J/(kg K)
  h: 500         # W/(m^2 K)
define:
  r2: (x - 0.05)^2 + (y - 0.03)^2
equations:
  - rho*c*T_t = k*laplace(T)
conditions:
  t = 0: T = exact
  hole: T = exact
  left: k*dn(T) = exact
  boundary: k*dn(T) + h*T = exact
exact:
  T: 293 + 2000/(t + 10)*exp(-rho*c*r2/(4*k*(t + 10)))
