# Flow in a pipe: the coefficient is singular on the axis.
domain: {r: [0, 0.01]}
unknowns: [v]
parameters: {µ: 1e-3, G: 40}
equations:
  - µ*(v_rr + v_r/r) = -G
conditions:
  r = 0: v_r = 0
  r = 0.01: v = 0
exact: G/(4*µ)*(0.01**2 - r**2)
