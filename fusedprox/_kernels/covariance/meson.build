modules = [
  'admm',
  'cholesky',
  'descent',
  'gradient',
  'joint',
  'joint_penalty',
  'precision',
]

home = 'fusedprox/_kernels' / folder
py.install_sources('__init__.py', subdir: home)
foreach name : modules
  py.extension_module(name, name + '.pyx', kwargs: kernel_options, subdir: home)
  py.install_sources(name + '.pyi', subdir: home)
endforeach
