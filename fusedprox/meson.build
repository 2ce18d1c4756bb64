py.install_sources(
  '__init__.pxd',
  '__init__.py',
  'cython_api.pxd',
  'cython_api.pyi',
  'jax.py',
  'py.typed',
  'torch.py',
  subdir: 'fusedprox',
)

foreach package : [
  '_autodiff',
  '_clustering',
  '_covariance',
  '_data',
  '_graph',
  '_operators',
  '_paths',
  '_regression',
  '_runtime',
  '_signals',
  'estimators',
  'plot',
]
  install_subdir(
    package,
    install_dir: py.get_install_dir() / 'fusedprox',
    exclude_directories: '__pycache__',
  )
endforeach

subdir('_kernels')

api = custom_target(
  input: 'cython_api.pyx', output: 'cython_api.c', depfile: 'cython_api.d', command: translate,
)
py.extension_module('cython_api', api, kwargs: kernel_options, subdir: 'fusedprox')
