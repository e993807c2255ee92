# Two reactions in a row.
domain: {t: [0, 100]}
unknowns: A, B
parameters: {k_1: 5×10⁻², k_2: 2e-2}
equations:
  - A_t = -k_1*A
  - B_t = k_1*A - k_2*B
conditions:
  t = 0: [A = 1e-3, B = 0]
exact:
  A: 1e-3*exp(-k_1*t)
  B: 1e-3*k_1/(k_2 - k_1)*(exp(-k_1*t) - exp(-k_2*t))
