modules = [
  'areas',
  'group_descent',
]
