# A copper plate of 20 x 20 x 4 mm on 2 mm of ceramic, heated unevenly from above, in SI units.
# `copper`, `top` and `sink` are physical names of the Gmsh file.
domain: {mesh: meshes/spreader.msh}
unknowns: [T]
parameters:
  k_copper: 400     # W/(m K)
  k_ceramic: 20
  q: 2e5            # W/m^2, the mean
  d: 0.002          # m, of ceramic
  m: sqrt(2)*pi/0.02
  b: q/(m*(k_copper*sinh(m*d)*sinh(m*0.004) + k_ceramic*cosh(m*d)*cosh(m*0.004)))
define:
  k: where(copper, k_copper, k_ceramic)
  wave: cos(pi*x/0.02)*cos(pi*y/0.02)
  above: sinh(m*d)*cosh(m*(z - d)) + k_ceramic/k_copper*cosh(m*d)*sinh(m*(z - d))
equations:
  - div(k*grad(T)) = 0
conditions:
  top: k*dn(T) = q*(1 + wave)
  sink: T = 25
  boundary: dn(T) = 0
outputs:
  flux: -k*grad(T)
  hottest: maximum(T)
  heat_out: integral(-k*dn(T), sink)
exact:
  T: >
    25 + where(z > d, q*(d/k_ceramic + (z - d)/k_copper) + b*wave*above,
                      q*z/k_ceramic + b*wave*sinh(m*z))
