modules = [
  'design',
  'face',
  'fused_penalty',
  'huber',
  'least_squares',
  'loss',
  'penalty',
  'proximal_newton',
  'sorted_l1_penalty',
]
