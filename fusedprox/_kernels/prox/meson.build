modules = [
  'complete',
  'degree',
  'derivative',
  'derivative_rows',
  'group_l2',
  'isotropic',
  'sorted_l1',
  'tv1d',
  'tv1d_lanes',
]
