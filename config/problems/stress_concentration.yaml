# A quarter of a steel sheet with a round hole, pulled along x, in plane stress and SI units.
# The outer edges move as in Kirsch's infinite sheet, whose peak stress is three times the pull.
domain:
  x: [0, 0.04]
  y: [0, 0.04]
  without: {hole: x^2 + y^2 < a^2}
unknowns: [u, v]
parameters:
  a: 0.01        # m
  E: 210e9       # Pa
  nu: 0.3
  pull: 100e6    # Pa
define:
  sxx: E/(1 - nu^2)*(u_x + nu*v_y)
  syy: E/(1 - nu^2)*(v_y + nu*u_x)
  sxy: E/(2*(1 + nu))*(u_y + v_x)
  q: a^2/(x^2 + y^2)
  ripple: (1 + nu)/2*q*(1 - q)/(x^2 + y^2)
equations:
  - div([sxx, sxy]) = 0
  - div([sxy, syy]) = 0
conditions:
  hole: [sxx*x + sxy*y = 0, sxy*x + syy*y = 0]
  x = 0: [u = 0, sxy = 0]
  y = 0: [v = 0, sxy = 0]
  boundary: [u = exact, v = exact]
outputs:
  von_mises: sqrt(sxx^2 - sxx*syy + syy^2 + 3*sxy^2)
  concentration: maximum(sxx)/pull
exact:
  u: pull/E*x*(1 + 2*q + ripple*(x^2 - 3*y^2))
  v: pull/E*y*(-nu - (1 - nu)*q + ripple*(3*x^2 - y^2))
