# A travelling front of the Fisher-KPP equation (the wave of Ablowitz and Zeppetella).
domain: {x: [-1, 1], t: [0, 1]}
parameters:
  D: 0.002
  rho: 10
equations:
  - u_t = D*u_xx + rho*u*(1 - u)
conditions:
  t = 0: u = exact
  boundary: u = exact
exact:
  u: 1/(1 + exp(sqrt(rho/(6*D))*(x + 0.2) - 5*rho*t/6))^2
