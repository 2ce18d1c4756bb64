modules = [
  'cda',
  'engine',
  'exact_part',
  'exact_stage',
  'problem',
  'threads',
  'warm_copy',
  'warm_diagonals',
  'warm_forest',
  'warm_lines',
  'warm_start',
  'warm_sweeps',
]
