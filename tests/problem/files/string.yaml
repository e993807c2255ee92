# A plucked string.
domain: {x: [0, 1], t: [0, 0.5]}
unknowns: [y]
equations: [y_tt = y_xx]
conditions:
  t = 0: [y = sin(pi*x), y_t = 0]
  boundary: y = 0
exact: sin(pi*x)*cos(pi*t)
