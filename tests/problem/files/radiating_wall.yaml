# A heated wall that radiates on one side. The flux makes that side 600 K.
domain: {x: [0, 0.2]}
unknowns: [T]
parameters: {lambda: 2, σ: 5.67e-8, ε: 0.8, q: ε*σ*(600^4 - 300^4)}
equations:
  - div(lambda*grad(T)) = 0
conditions:
  x = 0: lambda*dn(T) = q
  x = 0.2: -lambda*dn(T) = ε*σ*(T^4 - 300^4)
exact: 600 + q/lambda*(0.2 - x)
