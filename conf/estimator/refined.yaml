_summary_: a least-squares expansion of h, with its minima refined by direct differences
_target_: fwcli.influence.refined:Refined

basis: cosine  # of the expansion of h: cosine, fourier or legendre
schedule: growing  # the preset for m, s and d: growing, fixed or theorem

# Each is one number, or scale·(k + offset)^power at iteration k, held at cap.
# An entry left at `preset` is the preset's own.

m:  # differences per iteration; growing is 16·dim·√(k + 1), up to 4 times the first
  scale: preset
  power: preset
  offset: preset
  cap: preset
s:  # the step of a difference; growing sets it from the measured noise
  scale: preset
  power: preset
  offset: preset
  cap: preset
d:  # terms of the expansion; growing is 8·dim·√(k + 1), up to 4 times the first
  scale: preset
  power: preset
  offset: preset
  cap: preset
