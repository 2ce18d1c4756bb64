modules = [
  'agglomeration',
  'ama',
  'cluster_graph',
  'cpaint',
  'edge_passes',
  'fusion',
  'partition',
  'row_passes',
  'splitting',
]

home = 'fusedprox/_kernels' / folder
py.install_sources('__init__.py', subdir: home)
foreach name : modules
  py.extension_module(name, name + '.pyx', kwargs: kernel_options, subdir: home)
  py.install_sources(name + '.pyi', subdir: home)
endforeach
