modules = [
  'laplacian',
  'minimum_degree',
  'updated_qr',
]
