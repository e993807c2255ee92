# A damped oscillator: time is the only coordinate, and the names are Greek.
domain: {t: [0, 3]}
unknowns: [θ]
parameters: {ζ: 0.1, ω₀: 2, ω: ω₀·sqrt(1 − ζ²)}
equations: θ_tt + 2·ζ·ω₀·θ_t + ω₀²·θ = 0
conditions:
  t = 0: [θ = 1, θ_t = 0]
exact: exp(-ζ*ω₀*t)*(cos(ω*t) + ζ*ω₀/ω*sin(ω*t))
