modules = [
  'agglomeration',
  'ama',
  'cluster_graph',
  'cpaint',
  'edge_passes',
  'fusion',
  'partition',
  'row_passes',
  'splitting',
]
