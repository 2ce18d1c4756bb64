modules = [
  'batch',
  'box_search',
  'finite',
  'interrupt',
  'nearest_pairs',
  'pooling',
  'sort',
  'union_find',
]
