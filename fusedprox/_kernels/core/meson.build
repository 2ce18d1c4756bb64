modules = [
  'batch',
  'finite',
  'interrupt',
  'nearest_pairs',
  'pooling',
  'sort',
]

home = 'fusedprox/_kernels' / folder
py.install_sources('__init__.py', subdir: home)
foreach name : modules
  flags = name == 'sort' ? unrolled : []
  py.extension_module(name, name + '.pyx', c_args: flags, kwargs: kernel_options, subdir: home)
  py.install_sources(name + '.pyi', subdir: home)
endforeach
