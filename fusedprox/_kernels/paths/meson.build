modules = [
  'breakup',
  'chain_path',
  'dual_path',
  'graph_path',
  'path_history',
]
