modules = [
  'admm',
  'cholesky',
  'descent',
  'gradient',
  'joint',
  'joint_penalty',
  'precision',
]
