# A steel plate in plane stress, pulled at one end.
domain: {x: [0, 2], y: [0, 1]}
unknowns: [u, v]
parameters: {E: 210e9, nu: 0.3, S: 1e8}
define:
  sxx: E/(1 - nu^2)*(u_x + nu*v_y)
  syy: E/(1 - nu^2)*(v_y + nu*u_x)
  sxy: E/(2*(1 + nu))*(u_y + v_x)
  traction: [sxx*n_x + sxy*n_y, sxy*n_x + syy*n_y]
equations:
  - sxx_x + sxy_y = 0
  - div([sxy, syy]) = 0
conditions:
  x = 0: [u = 0, sxy = 0]
  y = 0: [v = 0, sxy = 0]
  x = 2: traction = [S, 0]
  y = 1: traction = 0
exact: {u: S*x/E, v: -nu*S*y/E}
