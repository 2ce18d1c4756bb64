# From the innermost layer outward: a folder may cimport only from those before it.
folders = [
  'core',
  'linalg',
  'flow',
  'prox',
  'graph_tv',
  'glm',
  'paths',
  'clustering',
  'regression',
  'covariance',
  'signals',
]

py.install_sources('__init__.py', subdir: 'fusedprox/_kernels')

cyutility = custom_target(
  output: '_cyutility.c',
  command: [cython, '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module('_cyutility', cyutility, install: true, subdir: 'fusedprox/_kernels')

# For kernels whose loops are so short that counting is a fifth of their work.
unrolled = cc.get_supported_arguments('-funroll-loops')

foreach folder : folders
  subdir(folder)
endforeach
