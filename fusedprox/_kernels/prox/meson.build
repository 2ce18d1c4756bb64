modules = [
  'complete',
  'degree',
  'derivative',
  'group_l2',
  'isotropic',
  'sorted_l1',
  'tv1d',
  'tv1d_lanes',
]
