modules = [
  'maxflow',
]
