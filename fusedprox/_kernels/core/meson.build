modules = [
  'batch',
  'finite',
  'interrupt',
  'nearest_pairs',
  'pooling',
  'sort',
  'union_find',
]
