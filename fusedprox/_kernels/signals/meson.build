modules = [
  'cells',
  'functional_pruning',
  'level_cuts',
  'spline',
  'trend',
]
