# A soliton of the Korteweg-de Vries equation.
domain: {x: [-10, 10], t: [0, 2]}
parameters:
  c: 4
equations:
  - u_t + 6*u*u_x + u_xxx = 0
conditions:
  t = 0: u = exact
  x = -10: u = exact
  x = 10: [u = exact, u_x = exact]
exact:
  u: c/2*sech(sqrt(c)/2*(x + 4 - c*t))^2
