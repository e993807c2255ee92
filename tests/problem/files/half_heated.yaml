# A source on one half of an interval.
domain: {x: [-1, 1]}
equations:
  - -u_xx = where(x > 0, 6*x, 0)
conditions:
  boundary: u = 0
exact: (x + 1)/2 - max(x, 0)^3
