# A steel beam under a uniform load, in SI units.
domain: {x: [0, L]}
unknowns: [w]
parameters: {L: 2, E: 210e9, I: 8.3e-6, q: 5000}
equations:
  - diff(E*I*w_xx, x, 2) = q
conditions:
  x = 0: [w = 0, w_x = 0]
  x = L: [w_xx = 0, w_xxx = 0]
exact:
  w: q*x^2*(6*L^2 - 4*L*x + x^2)/(24*E*I)
